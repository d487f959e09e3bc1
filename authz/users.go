package authz

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"methodgate/internal/usage/quota"
)

// A User is one of the users of a per-user key, as the key's rules see them.
type User struct {
	Name string // as the key's holder names them; after a sign-in, the address that the provider vouches for, if any

	SignedIn bool     // so the letter case of their name does not count
	Groups   []string // that the provider has named

	// What the provider has left unknown: see [Policy.Undecided].
	MoreGroups bool
	NoAddress  bool
}

// A Match is a whole name, in which * stands for any text, or group: and the name of a group.
type Match string

const groupMark = "group:"

func parseMatch(text string) (Match, error) {
	const longest = 320
	if text == "" || text == groupMark || len(text) > longest || !isOneLine(text) || looksLikeKey(text) {
		return "", fmt.Errorf("unfit match %s: use a user's whole name, in which * stands for any text", quote(text))
	}
	return Match(text), nil
}

// Group returns what follows group:, or "" for the match of a name.
func (m Match) Group() string {
	if group, isGroup := strings.CutPrefix(string(m), groupMark); isGroup {
		return group
	}
	return ""
}

// Matches reports whether it is the user's name, or one of their groups. Only a sign-in has
// groups, so for any other user a match that starts with group: is a name like any other.
func (m Match) Matches(user User) bool {
	if !user.SignedIn {
		return glob(string(m), user.Name)
	}
	if group := m.Group(); group != "" {
		return slices.ContainsFunc(user.Groups, func(name string) bool { return glob(group, name) })
	}
	return glob(lowerASCII(string(m)), lowerASCII(user.Name))
}

// lowerASCII leaves other letters alone, since Unicode would make the Kelvin sign a k.
func lowerASCII(text string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, text)
}

// glob takes time in proportion to its texts, whatever they are.
func glob(pattern, name string) bool {
	head, pattern, starred := strings.Cut(pattern, "*")
	name, ok := strings.CutPrefix(name, head)
	if !ok || !starred {
		return ok && name == ""
	}
	for {
		part, rest, more := strings.Cut(pattern, "*")
		if !more {
			return strings.HasSuffix(name, part)
		}
		_, name, ok = strings.Cut(name, part)
		if !ok {
			return false
		}
		pattern = rest
	}
}

// KeyFor returns the first key whose sign_in matches someone who has signed in, and that has not expired, or nil.
func (p *Policy) KeyFor(user User, now time.Time) *Key {
	for _, key := range p.file.signIns {
		if !key.Expired(now) && slices.ContainsFunc(key.SignIn, func(match Match) bool { return match.Matches(user) }) {
			return key
		}
	}
	return nil
}

// Limits are what one user is held to, besides their key's own rate and budgets.
type Limits struct {
	Blocked bool
	Rate    quota.Rate    // zero if unlimited
	Budgets quota.Budgets // nil if unlimited
	Models  Models        // nil if unlimited
}

// A UserRule is one entry of a key's users. Each limit that it has replaces the key's.
type UserRule struct {
	Match Match
	Limits
}

// RuleFor returns the first of the key's rules that matches the user, or nil.
func (k *Key) RuleFor(user User) *UserRule {
	if len(k.Users) == 0 {
		return nil
	}
	first := k.ruleIndex.first(user, len(k.Users))
	if first == len(k.Users) {
		return nil
	}
	return &k.Users[first]
}

// LimitsFor returns a user's limits.
func (k *Key) LimitsFor(user User) Limits { return k.limitsUnder(k.RuleFor(user)) }

// limitsUnder takes one of the key's rules, or nil.
func (k *Key) limitsUnder(rule *UserRule) Limits {
	limits := Limits{Rate: k.UserRate, Budgets: k.UserBudgets, Models: k.Models}
	if rule == nil {
		return limits
	}
	limits.Blocked = rule.Blocked
	if rule.Rate.Requests > 0 {
		limits.Rate = rule.Rate
	}
	if rule.Budgets != nil {
		limits.Budgets = rule.Budgets
	}
	if rule.Models != nil {
		limits.Models = rule.Models
	}
	return limits
}

// Models are exact names, each provider/id. The first is used where the caller has not chosen one.
type Models []string

var modelSyntax = regexp.MustCompile(`^[a-z0-9][a-z0-9_.-]*/[!-~]{1,200}$`)

func parseModel(text string) (string, error) {
	if !modelSyntax.MatchString(text) || strings.ContainsAny(text, `*"\`) || looksLikeKey(text) {
		const hint = "use its exact provider/id, as `openclaw models list` shows it, and no alias or *"
		return "", fmt.Errorf("malformed model %s: "+hint, quote(text))
	}
	return text, nil
}

// AllModels returns the models that the key and its rules name, sorted.
func (k *Key) AllModels() []string {
	models := slices.Clone(k.Models)
	for _, rule := range k.Users {
		models = append(models, rule.Models...)
	}
	slices.Sort(models)
	return slices.Compact(models)
}
