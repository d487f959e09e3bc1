package authz

import (
	_ "embed" // for the table
	"strings"
	"sync"

	"methodgate/internal/tsv"
)

//go:embed restricted.tsv
var restrictedTable string

// A restriction is a class of restricted.tsv.
type restriction string

const (
	safeMethod   restriction = "method"
	namedMethod  restriction = "named"
	jobsMethod   restriction = "jobs"
	safeEvent    restriction = "event"
	secretMethod restriction = "secret"
)

var restrictions = sync.OnceValue(func() map[restriction]map[string]bool {
	all := map[restriction]map[string]bool{safeMethod: {}, namedMethod: {}, jobsMethod: {}, safeEvent: {}, secretMethod: {}}
	for row := range tsv.Rows(restrictedTable) {
		for name := range strings.FieldsSeq(row[1]) {
			all[restriction(row[0])][name] = true
		}
	}
	return all
})

func (r restriction) has(name []byte) bool { return restrictions()[r][string(name)] }

// isTrusted counts an admin's key as trusted, since it can lift any restriction itself.
func (k *Key) isTrusted() bool { return k.Trusted || k.Role == Operator && k.Scopes&Admin != 0 }

// IsOwners reports whether a key opens the owner's page: it is an admin's, under the ceiling too, and no allow list narrows it.
// An admin's key has no agent.
func (p *Policy) IsOwners(key *Key) bool {
	return key.Role == Operator && p.Admits(Operator) && p.Narrow(key.Scopes)&Admin != 0 && !key.Confined() && !key.SharedToken
}

// BesidePeople reports whether the key gets only what shows no conversation: it has no agent and is
// not trusted, and its policy has people.
func (k *Key) BesidePeople() bool { return k.besidePeople }

// HidesSecrets reports whether a key is kept from the gateway's secrets. One that may write could have
// an agent fetch them, unless it is beside people.
func (p *Policy) HidesSecrets(key *Key) bool {
	onlyReads := key.Scopes.Implied()&p.ceiling.Implied()&Write == 0
	return key.Role == Operator && !key.isTrusted() && (onlyReads || key.besidePeople)
}

// names reports whether the key's allow or unlock list has a method's exact name.
func (k *Key) names(method []byte) bool {
	if _, unlocked := k.unlock.origins.exact[string(method)]; unlocked || k.allow == nil {
		return unlocked
	}
	_, listed := k.allow.origins.exact[string(method)]
	return listed
}

// Restrict turns a decision that allows a key a method into a refusal, if the key must be trusted for that.
// [Policy.Decide] ends with it.
func (p *Policy) Restrict(key *Key, method []byte, decision *Decision) {
	switch {
	case !decision.Allow:
	case key.besidePeople && !p.isSafeBesidePeople(key, method):
		const problem = "the policy has people, so a key with no agent gets only what shows no conversation, unless it is trusted"
		decision.refuse(BesidePeople, problem, key.origin)
	case p.HidesSecrets(key) && secretMethod.has(method) && !key.names(method):
		decision.refuse(Secrets, "method can reveal secrets; this key needs its exact name in unlock, or to be trusted", key.origin)
	}
}

func (p *Policy) isSafeBesidePeople(key *Key, method []byte) bool {
	return safeMethod.has(method) || namedMethod.has(method) && key.names(method) || jobsMethod.has(method) && !p.HasJobs()
}

// LosesChat reports whether a key could send messages, if only the policy had no people.
func (p *Policy) LosesChat(key *Key) bool {
	who := Principal{Role: key.Role, Scopes: key.Scopes, Key: key}
	return p.Decide(who, []byte("chat.send")).Reason == BesidePeople || p.Decide(who, []byte("agent")).Reason == BesidePeople
}
