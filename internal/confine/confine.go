// Package confine keeps a caller to one agent, on the socket and on HTTP. It checks
// and rewrites a request, and filters an answer or an event, by the tables of
// package targets. It has no state and does no I/O.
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
type Confinement struct {
	Agent string

	head      string // of the agent's session keys
	runPrefix []byte
}

// New confines a key to an agent. device is what stays the same when the key is rotated.
func New(agent string, device [32]byte) *Confinement {
	return &Confinement{
		Agent:     agent,
		head:      "agent:" + agent + ":",
		runPrefix: []byte("mg" + hex.EncodeToString(device[:8]) + "-"),
	}
}

// MainSession returns the key of the agent's session with the given name.
func (c *Confinement) MainSession(name string) string { return c.head + name }

// owns reports whether a session key that the gateway sent is the caller's to see.
func (c *Confinement) owns(sessionKey []byte) bool {
	return bytes.HasPrefix(sessionKey, []byte(c.head))
}

// SessionKey returns the gateway's key for the session that a client names, and whether
// that is one of the agent's. A plain name means the agent's session of that name.
//
// A full key must be in the one spelling that the gateway cannot take for another agent's.
// A blank or malformed rest would send it to the default agent, and one lookup cuts off a
// first head.
func (c *Confinement) SessionKey(name string) (string, bool) {
	rest := strings.TrimPrefix(name, c.head)
	folded := strings.ToLower(strings.TrimFunc(rest, trimmedByJavaScript))
	if folded == "" || folded[0] == ':' || strings.HasPrefix(folded, "agent:") {
		return "", false
	}
	return c.head + rest, true
}

func (c *Confinement) notOwnSession() string {
	return "must be a session of this key's agent: NAME, or " + c.head + "NAME"
}

func trimmedByJavaScript(r rune) bool { return r == '\ufeff' || unicode.IsSpace(r) }
