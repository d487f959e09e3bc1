// Package confine keeps a caller to one agent, and a person to their own sessions, on
// the socket and on HTTP. It checks and rewrites a request, and filters an answer or an
// event, by the tables of package targets. It has no state and does no I/O.
package confine

import (
	"bytes"
	"encoding/hex"
	"strings"
	"unicode"
)

// A Confinement is what one caller is kept to. It never changes.
//
// Run ids are in one space for the whole gateway, and whoever names a run gets its
// reply. So a caller's ids get a prefix on their way in, and lose it on the way out.
// A person's sessions and labels get one in the same way.
type Confinement struct {
	Agent  string
	Person Person // zero for a shared key

	head         string // of the agent's session keys
	prefix       string // the person's, or empty
	runPrefix    string
	besidePeople bool // it is a shared key's, and the agent has people too
}

// New confines a shared key to an agent. device is what stays the same when the key is
// rotated, and besidePeople says whether the agent has people.
func New(agent string, device [32]byte, besidePeople bool) *Confinement {
	return &Confinement{
		Agent:        agent,
		head:         "agent:" + agent + ":",
		runPrefix:    "mg" + hex.EncodeToString(device[:8]) + "-",
		besidePeople: besidePeople,
	}
}

// ForPerson confines a person to their own sessions with an agent.
func ForPerson(agent string, person Person) *Confinement {
	prefix := person.String()
	return &Confinement{Agent: agent, Person: person, head: "agent:" + agent + ":", prefix: prefix, runPrefix: prefix + "-"}
}

// IsPerson reports whether the caller is one.
func (c *Confinement) IsPerson() bool { return c.prefix != "" }

// MainSession returns the key by which the client knows its session of the given name.
func (c *Confinement) MainSession(name string) string { return c.head + name }

// owns reports whether a session key that the gateway sent is the caller's to see.
func (c *Confinement) owns(sessionKey []byte) bool {
	if len(sessionKey) < len(c.head) || string(sessionKey[:len(c.head)]) != c.head {
		return false
	}
	if c.IsPerson() {
		person, _ := PersonOf(sessionKey)
		return person == c.Person
	}
	// A sub-agent's key does not say whose it is, and may be a person's.
	if c.besidePeople && bytes.HasPrefix(sessionKey[len(c.head):], []byte(subagent)) {
		return false
	}
	return !namesOther(sessionKey, Person{})
}

const subagent = "subagent:"

// SessionKey returns the gateway's key for the session that a client names, and whether
// the caller may name it. A plain name means the agent's session of that name.
//
// A full key must be in the one spelling that the gateway cannot take for another agent's.
// A blank or malformed rest would send it to the default agent, and one lookup cuts off a
// first head.
func (c *Confinement) SessionKey(name string) (string, bool) {
	rest := strings.TrimPrefix(name, c.head)
	folded := strings.ToLower(strings.TrimFunc(rest, trimmedByJavaScript))
	switch {
	case folded == "", folded[0] == ':', strings.HasPrefix(folded, "agent:"), hasPrefixInIt(folded):
		return "", false
	case c.besidePeople && strings.HasPrefix(folded, subagent):
		return "", false
	case c.IsPerson():
		return c.head + withPrefix(c.prefix, rest), true
	}
	return c.head + rest, true
}

func (c *Confinement) notOwnSession() string {
	return "must be a session of this key's agent: NAME, or " + c.head + "NAME"
}

func trimmedByJavaScript(r rune) bool { return r == '\ufeff' || unicode.IsSpace(r) }
