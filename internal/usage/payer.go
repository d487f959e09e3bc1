package usage

import (
	"cmp"
	"regexp"
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// This file says who pays for a session.

// An origin is what a sub-agent's key does not say, and its parent's does.
type origin struct {
	payer people.Person
	root  string // the session at the top of its line
}

// payer returns the person whose prefix a session has, or its parent's, or else the one who has its agent to themselves.
func (l *Ledger) payer(sessionKey, spawnedBy string) (people.Person, bool) {
	if payer, ok := people.OfSession([]byte(sessionKey)); ok {
		return payer, true
	}
	if known, ok := l.children.Get(sessionKey); ok {
		return known.payer, true
	}
	if spawnedBy != "" {
		if payer, ok := l.payer(spawnedBy, ""); ok {
			l.children.Add(sessionKey, origin{payer: payer, root: l.rootOf(withoutRun(spawnedBy))})
			return payer, true
		}
	}

	rest, isKey := strings.CutPrefix(sessionKey, "agent:")
	agent, _, _ := strings.Cut(rest, ":")
	if key := l.config.Policy().PayerOf(agent); isKey && key != nil {
		return people.New(key.Device, ""), true
	}
	return people.Person{}, false
}

func (l *Ledger) rootOf(sessionKey string) string {
	known, _ := l.children.Get(sessionKey)
	return cmp.Or(known.root, sessionKey)
}

var isolatedRun = regexp.MustCompile(`^(agent:[^:]+:cron:[^:]+):run:[^:]+$`)

// withoutRun returns the key under which the gateway keeps a session. Events give each run of an isolated job a longer one.
func withoutRun(sessionKey string) string {
	if !strings.Contains(sessionKey, ":run:") {
		return sessionKey
	}
	return isolatedRun.ReplaceAllString(sessionKey, "$1")
}

// UserOf returns a key's user as far as the store tells. Only the provider knows
// their groups, so the store has the match of their rule, if that went by one.
func UserOf(key *authz.Key, name string, rule authz.Match) authz.User {
	user := authz.User{Name: name, SignedIn: key.SignIn != nil}
	if group := rule.Group(); group != "" {
		user.Groups = []string{group}
	}
	return user
}

// BudgetsOf returns the budgets that an entry of a key's is held to at a time.
func BudgetsOf(key *authz.Key, entry store.Entry, now time.Time) quota.Budgets {
	if entry.Person == entry.Person.Key() {
		return key.BudgetsAt(now)
	}
	user := UserOf(key, entry.Name, entry.Rule)
	return key.UserBudgetsAt(user, key.LimitsFor(user).Budgets, now)
}

// callerOf returns a payer as their budgets see them, or nil if their key has gone. A user whose
// name only another replica knows has just the key's budgets here, and that replica sees to the rest.
func (l *Ledger) callerOf(p *person) *authn.Caller {
	key := l.config.Policy().KeyOfPerson(p.id)
	if key == nil {
		return nil
	}
	caller := &authn.Caller{Person: p.id}
	caller.Who.Key = key
	caller.User = authn.User{Name: p.name, FoldsCase: key.SignIn != nil}
	rule := p.rule
	if p.name == "" {
		entry := l.db.Entry(p.id)
		caller.User.Name, rule = entry.Name, entry.Rule
	}
	if caller.User.Name != "" {
		caller.Limits = key.LimitsFor(UserOf(key, caller.User.Name, rule))
	}
	return caller
}

// Introduce tells the ledger who is behind a run that has not come through the gate, as a job's has not.
func (l *Ledger) Introduce(caller *authn.Caller, sessionKey string) {
	rule := groupRule(caller)
	l.mu.Lock()
	defer l.mu.Unlock()
	p := l.session(sessionKey, caller.Person).person
	l.name(p, caller)
	p.rule = rule
}
