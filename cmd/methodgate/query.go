package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/internal/admit"
	"methodgate/internal/authn"
	"methodgate/internal/confine/people"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/usage"
	"methodgate/internal/usage/store"
)

// A query is who explain and methods ask about.
type query struct {
	policy *authz.Policy
	who    authz.Principal
	user   string // of a per-user key; may be empty

	unlisted []string // the methods that the gateway is taken to advertise beyond the profile
	stateDir string
	zone     *time.Location
}

// queryFlags declares the flags that name a caller, and returns what reads them.
func (p process) queryFlags(cmd *cobra.Command) func() (query, error) {
	role := cmd.Flags().String("role", "", "the caller's `ROLE`: operator (the default) or node")
	scopes := cmd.Flags().String("scopes", "", "the caller's scopes `A,B`, such as read or operator.write")
	key := cmd.Flags().String("key", "", "the `NAME` of the caller's key, in place of those two")
	user := cmd.Flags().String("user", "", "the `NAME` of one of that key's users")
	completeFlag(cmd, "key", p.keyNames)
	completeFlag(cmd, "role", oneOfWords("operator", "node"))
	file := fileFlag(cmd)
	return func() (query, error) {
		loaded, err := loadPolicy(p.withFile(*file))
		if err != nil {
			return query{}, misuse{error: err} // status 1 would read as a refusal
		}
		who, err := principal(loaded, *role, *scopes, *key)
		if err != nil {
			return query{}, misuse{error: err}
		}
		if *user != "" && (who.Key == nil || who.Key.Sessions != authz.PerUser) {
			return query{}, misused("--user needs --key, with a key that has sessions: per-user")
		}
		if *user != "" && hasGroupRules(who.Key) {
			p.warn("only the provider knows a person's groups, so this leaves out the key's rules for groups")
		}
		return query{policy: loaded.policy.Load(), who: who, user: *user, stateDir: loaded.StateDir, zone: loaded.TimeZone.Location}, nil
	}
}

func hasGroupRules(key *authz.Key) bool {
	return key.SignIn != nil && slices.ContainsFunc(key.Users, func(rule authz.UserRule) bool { return rule.Match.Group() != "" })
}

func principal(loaded *setup, role, scopes, keyName string) (who authz.Principal, err error) {
	if keyName != "" {
		if role != "" || scopes != "" {
			return who, errors.New("a key has its own role and scopes: give --key alone")
		}
		key, err := loaded.keyNamed(keyName)
		if err != nil {
			return who, errors.New("--key: METHODGATE_POLICY_FILE has no key with that name")
		}
		return principalOf(key), nil
	}
	who.Role, err = authz.ParseRole(cmp.Or(role, string(authz.Operator)))
	if err != nil {
		return who, fmt.Errorf("--role: %w", err)
	}
	who.Scopes, err = parseScopes(strings.Join(fullScopes(split(scopes)), ","))
	if err != nil {
		return who, fmt.Errorf("--scopes: %w", err)
	}
	return who, nil
}

func principalOf(key *authz.Key) authz.Principal {
	return authz.Principal{Role: key.Role, Scopes: key.Scopes, Key: key}
}

// decideIfAdvertised is decide at a gateway that advertises the method, to which the profile auto may leave it.
func (q query) decideIfAdvertised(method string, params []byte) authz.Decision {
	q.unlisted = q.policy.Unlisted([]string{method})
	return q.decide(method, params)
}

// decide asks the part of the gate that needs no state. With no params, it judges the method alone.
func (q query) decide(method string, params []byte) authz.Decision {
	caller, err := q.caller()
	switch {
	case errors.Is(err, authn.ErrBlocked):
		rule := fmt.Sprintf("key users %q", q.limits().Match)
		return authz.Decision{Reason: report.Blocked, Message: authn.Refusal(err).Message, Rule: rule}
	case err != nil:
		return authz.Decision{Reason: report.BadKey, Message: authn.Refusal(err).Message, Rule: "key " + q.who.Key.Name + " expires"}
	}
	request := &admit.Request{Caller: caller, Method: []byte(method), HasHandler: method == authz.WhoAmI}
	if params != nil {
		request.Params = func() rawjson.Value { return params }
	}
	decision := admit.Evaluate(request)
	if decision.Action == admit.Refuse {
		return decision.Refusal.Decision(decision.Grounds.Rule)
	}
	return decision.Grounds
}

// caller returns who the query's connection would be, as the sidecar settles that at the handshake.
func (q query) caller() (*authn.Caller, error) {
	login := authn.Login{Who: q.who, Unlisted: q.unlisted, HeldAtGateway: q.policy.Narrow(q.who.Scopes)}
	if q.user != "" {
		login.User = authn.User{Name: q.user, FoldsCase: q.who.Key.SignIn != nil}
	}
	return authn.New(q.policy).Admit(login)
}

// spentBudget returns the refusal that a run would get for the totals in the store, or nil.
func (q query) spentBudget(method string) (*refusal.Refusal, error) {
	row := targets.Lookup([]byte(method))
	caller, err := q.caller()
	if err != nil || row == nil || !row.Runs || row.RunsWith != nil || caller.Who.Key == nil || !caller.Budgeted() {
		return nil, nil //nolint:nilerr // decide has told of that
	}
	contents, err := store.Read(q.stateDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	accountOf := func(person people.Person) store.Account {
		for _, entry := range contents.Entries {
			// A user who has signed in is stored under the provider's id, which a command cannot know.
			isKeysUser := person == caller.Person && entry.Person.Key() == person.Key()
			isNamed := isKeysUser && caller.User.FoldsCase && strings.EqualFold(entry.Name, q.user)
			if entry.Person == person || isNamed {
				return entry.Account
			}
		}
		return ""
	}
	return usage.SpentBudget(caller, accountOf, time.Now().In(q.zone)), nil
}

// limits returns the user's, or nil if the query names none.
func (q query) limits() *ruleSummary {
	if q.user == "" {
		return nil
	}
	user := usage.UserOf(q.who.Key, q.user, "")
	limits := summarizeRule("", q.who.Key.LimitsFor(user))
	if rule := q.who.Key.RuleFor(user); rule != nil {
		limits.Match = rule.Match
	}
	return &limits
}
