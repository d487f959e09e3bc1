// Package purge finds what someone who has left has at the gateway, and deletes it.
package purge

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage"
	"methodgate/internal/usage/store"
)

// A Leaver is a key that has been revoked, or a user who is blocked or whose key is revoked.
type Leaver struct {
	Key, User string // User is empty for the whole key

	policy  *authz.Policy
	current *authz.Key             // nil if it is revoked
	keys    map[people.Person]bool // what stands for all of its people; a name may have had several keys
	entries map[people.Person]store.Entry
}

// Identify refuses anybody who could still get in. The policy's notes and the store know the people of a revoked key.
func Identify(policy *authz.Policy, contents store.Contents, key, user string) (*Leaver, error) {
	leaver := &Leaver{Key: key, User: user, policy: policy, current: policy.KeyNamed(key), keys: map[people.Person]bool{}}
	leaver.entries = map[people.Person]store.Entry{}
	for _, entry := range contents.Entries {
		leaver.entries[entry.Person] = entry
	}

	switch current := leaver.current; {
	case current == nil:
		leaver.findRevoked(contents)
		return leaver, nil
	case user == "":
		return nil, errors.New("that key is still in the policy: revoke it first, with methodgate key revoke")
	case current.Sessions != authz.PerUser:
		return nil, errors.New("--user needs a key with sessions: per-user")
	case !current.LimitsFor(usage.UserOf(current, user, "")).Blocked:
		return nil, errors.New("no rule blocks a user by that name: block them first, with methodgate user block")
	}
	leaver.keys[people.OfKey(leaver.current.Device)] = true
	return leaver, nil
}

func (l *Leaver) findRevoked(contents store.Contents) {
	for id, name := range contents.KeyNames {
		if name == l.Key {
			l.keys[id] = true
		}
	}
	for owner := range l.policy.NotesOwners() {
		if owner.Key == l.Key {
			l.keys[people.OfKey(owner.Device)] = true
		}
	}
	for key := range l.policy.Keys() { // one of them may have had the name before
		delete(l.keys, people.OfKey(key.Device))
	}
}

// IsKnown reports whether anything says which sessions are the leaver's.
func (l *Leaver) IsKnown() bool { return len(l.keys) > 0 }

// is reports whether a person is the leaver. name is theirs if a job has told it. Someone
// who has signed in is stored under the provider's id, so only their name can tell.
func (l *Leaver) is(person people.Person, name string) bool {
	entry := l.entries[person]
	name = cmp.Or(entry.Name, name)
	switch {
	case !l.keys[person.Key()]:
		return false
	case l.User == "":
		return true
	case l.current == nil:
		return name == l.User
	case person == people.New(l.current.Device, cmp.Or(name, l.User)): // the key's holder has named them
		return cmp.Or(name, l.User) == l.User && l.current.LimitsFor(authz.User{Name: l.User}).Blocked
	}
	return strings.EqualFold(name, l.User) && l.current.LimitsFor(usage.UserOf(l.current, name, entry.Rule)).Blocked
}

// ownAgents returns those that keep the leaver's notes, and so were theirs alone.
func (l *Leaver) ownAgents() (agents []string) {
	for owner := range l.policy.NotesOwners() {
		if l.User == "" && l.keys[people.OfKey(owner.Device)] {
			agents = append(agents, owner.Agent)
		}
	}
	return agents
}

// agents returns those that the leaver is known to have used, sorted.
func (l *Leaver) agents(things []Thing) []string {
	agents := l.ownAgents()
	if l.current != nil {
		agents = append(agents, l.current.Agent)
	}
	for _, thing := range things {
		if thing.Agent != "" {
			agents = append(agents, thing.Agent)
		}
	}
	slices.Sort(agents)
	return slices.Compact(agents)
}
