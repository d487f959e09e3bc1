// Package authz decides who may call which gateway method.
//
// A [Policy] is an immutable value built from a [Profile], the owner's limits
// and an optional policy [File]. [Policy.Decide] is the only function that
// gives a verdict. The package touches no network, file, clock or log.
package authz

import (
	"fmt"
	"math/bits"
	"slices"
	"strings"
)

// A Principal is who a connection is.
type Principal struct {
	Role   Role
	Scopes Scopes // as granted; a policy applies its own ceiling
	Key    *Key   // nil unless the connection came in with a key
}

// A Role is a connection's part in the gateway protocol. A role other than
// the two named here may call nothing.
type Role string

// The roles of the gateway protocol.
const (
	Operator Role = "operator"
	Node     Role = "node"
)

// ParseRole returns the role with the given name.
func ParseRole(name string) (Role, error) {
	if r := Role(name); r == Operator || r == Node {
		return r, nil
	}
	return "", fmt.Errorf("unknown role %s: use operator or node", quote(name))
}

// Scopes is a set of operator scopes. Combine sets with |.
type Scopes uint16

// The scopes of the gateway protocol.
const (
	Admin Scopes = 1 << iota
	Read
	Write
	Approvals
	Pairing
	Questions
	Talk
	TalkSecrets
	SessionsRead
	SessionsWrite

	allScopes Scopes = 1<<iota - 1
)

// scopeNames follows the order of the constants.
var scopeNames = [...]string{
	"operator.admin", "operator.read", "operator.write", "operator.approvals", "operator.pairing",
	"operator.questions", "operator.talk", "operator.talk.secrets", "operator.sessions.read", "operator.sessions.write",
}

// ParseScope returns the set that holds only the named scope.
func ParseScope(name string) (Scopes, error) {
	if s := KnownScopes([]string{name}); s != 0 {
		return s, nil
	}
	return 0, fmt.Errorf("unknown scope %s: use one of %s", quote(name), strings.Join(scopeNames[:], ", "))
}

// KnownScopes returns the set of the named scopes. A name that it does not
// know grants nothing.
func KnownScopes(names []string) Scopes {
	var s Scopes
	for _, name := range names {
		if i := slices.Index(scopeNames[:], name); i >= 0 {
			s |= 1 << i
		}
	}
	return s
}

// Names lists the scopes in s. The result is never nil.
func (s Scopes) Names() []string {
	names := make([]string, 0, bits.OnesCount16(uint16(s)))
	for i, name := range scopeNames {
		if s&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return names
}

// String joins the names with commas.
func (s Scopes) String() string { return strings.Join(s.Names(), ",") }

// Implied returns s with every scope that follows from it.
func (s Scopes) Implied() Scopes {
	if s&Admin != 0 {
		return allScopes
	}
	if s&Write != 0 {
		s |= Read | Talk | SessionsWrite
	}
	if s&(Read|SessionsWrite) != 0 {
		s |= SessionsRead
	}
	return s
}

// Intersect returns what both s and t allow, implications included. It adds a
// scope that neither lists only where nothing else in the result implies it.
func (s Scopes) Intersect(t Scopes) Scopes {
	both := s.Implied() & t.Implied()
	listed := (s | t) & both
	return listed | both&^listed.Implied()
}

// quote renders a user's text for an error: cut to a bound, and withheld if a
// key was pasted in the wrong place.
func quote(text string) string {
	if strings.Contains(text, keyPrefix) {
		return "(a key, not shown)"
	}
	return fmt.Sprintf("%.60q", text)
}
