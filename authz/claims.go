package authz

import (
	"slices"
	"strings"
	"time"

	"methodgate/internal/usage/quota"
)

// Undecided returns a match that could block a user of a key, or hold them to less, and that needs a claim
// which the provider has not given. It returns "" if there is none, so that the user's limits are safe to apply.
//
// The first match wins. So only those before the one that has matched count: the key's earlier rules, and the
// sign_in of earlier keys. One that could only give the user more keeps nobody out.
func (p *Policy) Undecided(key *Key, user User, now time.Time) Match {
	if !user.MoreGroups && !user.NoAddress {
		return ""
	}
	limits := key.LimitsFor(user)
	for _, earlier := range p.file.signIns {
		if earlier == key {
			break
		}
		i := slices.IndexFunc(earlier.SignIn, func(match Match) bool { return match.needsUnknown(user) })
		if i < 0 || earlier.Expired(now) {
			continue
		}
		if earlier.isStricter(key) || earlier.LimitsFor(user).isStricter(limits) || earlier.undecidedRule(user, limits) != "" {
			return earlier.SignIn[i]
		}
	}
	return key.undecidedRule(user, limits)
}

func (k *Key) undecidedRule(user User, limits Limits) Match {
	for i := range k.Users {
		rule := &k.Users[i]
		if rule.Match.Matches(user) {
			break
		}
		if rule.Match.needsUnknown(user) && k.limitsUnder(rule).isStricter(limits) {
			return rule.Match
		}
	}
	return ""
}

// needsUnknown reports whether a claim that is missing could make it match.
func (m Match) needsUnknown(user User) bool {
	if m.Group() != "" {
		return user.MoreGroups
	}
	fitsAnAddress := strings.ContainsAny(string(m), "@*") && !strings.HasPrefix(string(m), "sub:")
	return user.NoAddress && fitsAnAddress
}

// isStricter reports whether the key as a whole refuses anything that another allows.
func (k *Key) isStricter(other *Key) bool {
	lacksRights := other.Scopes.Implied()&^k.Scopes.Implied() != 0 || other.OpenAI && !k.OpenAI
	return lacksRights || Limits{Rate: k.Rate, Budgets: k.Budgets}.isStricter(Limits{Rate: other.Rate, Budgets: other.Budgets})
}

// isStricter reports whether the limits refuse anything that others allow.
func (l Limits) isStricter(others Limits) bool {
	isSlower := l.Rate.Requests > 0 && (others.Rate.Requests == 0 || perSecond(l.Rate) < perSecond(others.Rate))
	lacks := func(model string) bool { return !slices.Contains(l.Models, model) }
	hasFewerModels := l.Models != nil && (others.Models == nil || slices.ContainsFunc(others.Models, lacks))
	isSmaller := func(budget quota.Budget) bool { return !slices.ContainsFunc(others.Budgets, budget.Covers) }
	return l.Blocked || isSlower || hasFewerModels || slices.ContainsFunc(l.Budgets, isSmaller)
}

func perSecond(rate quota.Rate) float64 { return float64(rate.Requests) / rate.Per.Seconds() }
