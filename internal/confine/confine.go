// Package confine keeps a caller to one agent, and a person to their own sessions, on
// the socket and on HTTP. It checks and rewrites a request, and filters an answer or an
// event, by the tables of package targets. It has no state, and does no I/O but through an [Asker].
package confine

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"strings"
	"unicode"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// Rule names a confinement in the record of a refusal.
const Rule = "key agent"

// WidenedSession is the reason to refuse a session whose rights or folder are wider than its agent's.
const WidenedSession authz.Reason = "widened_session"

// refuseField names the field that a caller may not send as it did, and never its value.
func refuseField(field, problem string) *refusal.Refusal {
	return refusal.Forbid(authz.OutsideAgent, field+" "+problem).By(Rule)
}

// A Confinement is what one caller is kept to. It never changes.
//
// Run ids are in one space for the whole gateway, and whoever names a run gets its
// reply. So a caller's ids get a prefix on their way in, and lose it on the way out.
// A person's sessions and labels get one in the same way.
type Confinement struct {
	Agent  string
	Person people.Person // zero for a shared key
	Models authz.Models  // nil if it may run any

	head         string // of the agent's session keys
	prefix       string // the person's, or empty
	runPrefix    string
	besidePeople bool   // it is a shared key's, and the agent has people too
	tracesForks  bool   // it is a shared key's, and some agent has people
	inBrowser    bool   // it is the Control UI's
	tag          string // what a person's names start with there
	mainKey      string // the gateway's key for a person's main session
	ask          Asker  // for what an answer or an event does not say itself
}

// An Asker calls one of the gateway's methods, for the sidecar itself.
type Asker func(method string, params rawjson.Object) (rawjson.Value, error)

func askNobody(string, rawjson.Object) (rawjson.Value, error) {
	return nil, errors.New("there is no gateway to ask")
}

// Asking returns a copy that can ask the gateway. Without that, whatever needs a question is hidden.
func (c *Confinement) Asking(ask Asker) *Confinement {
	asking := *c
	asking.ask = ask
	return &asking
}

// amongPeople reports whether the agent may have sessions with the words of another person than the caller.
func (c *Confinement) amongPeople() bool { return c.IsPerson() || c.tracesForks }

// A Company says which agents have private or per-user keys, relative to the agent of a shared key.
type Company int

// The values of a Company.
const (
	NoPeople        Company = iota
	PeopleElsewhere         // at other agents, from where the owner can fork their sessions
	BesidePeople
)

// CompanyOf returns that of a shared key under a policy.
func CompanyOf(key *authz.Key, policy *authz.Policy) Company {
	switch {
	case policy.HasPeople(key.Agent):
		return BesidePeople
	case policy.HasAnyPeople():
		return PeopleElsewhere
	}
	return NoPeople
}

// New confines a shared key to an agent. device is what stays the same when the key is rotated.
func New(agent string, device [32]byte, company Company) *Confinement {
	return &Confinement{
		Agent:        agent,
		head:         "agent:" + agent + ":",
		runPrefix:    "mg" + hex.EncodeToString(device[:8]) + "-",
		besidePeople: company == BesidePeople,
		tracesForks:  company != NoPeople,
		ask:          askNobody,
	}
}

// ForPerson confines a person to their own sessions with an agent. main is the gateway's
// name for a main session, or empty for the usual one.
func ForPerson(agent string, person people.Person, main string) *Confinement {
	c := &Confinement{Agent: agent, Person: person, head: "agent:" + agent + ":", prefix: person.String(), ask: askNobody}
	c.runPrefix = c.prefix + "-"
	c.mainKey = c.head + person.Session(cmp.Or(main, "main"))
	return c
}

// IsMain reports whether the gateway's key is that of a person's main session.
func (c *Confinement) IsMain(sessionKey string) bool {
	return c.IsPerson() && strings.EqualFold(sessionKey, c.mainKey)
}

// IsPerson reports whether the caller is a private key, or a user of a per-user key.
func (c *Confinement) IsPerson() bool { return c.prefix != "" }

// MainSession returns the key by which the client knows its session of the given name.
func (c *Confinement) MainSession(name string) string { return c.head + c.tag + name }

// owns reports whether a session key that the gateway sent is the caller's to see.
func (c *Confinement) owns(sessionKey []byte) bool {
	if len(sessionKey) < len(c.head) || string(sessionKey[:len(c.head)]) != c.head {
		return false
	}
	if c.IsPerson() {
		person, _ := people.OfSession(sessionKey)
		return person == c.Person
	}
	// A sub-agent's key does not say whose it is, and may be a person's.
	if c.besidePeople && bytes.HasPrefix(sessionKey[len(c.head):], []byte(subagent)) {
		return false
	}
	return !people.NamesOther(sessionKey, people.Person{})
}

const subagent = "subagent:"

// SessionKey returns the gateway's key for the session that a client names, and whether
// the caller may name it. A plain name means the agent's session of that name.
//
// A full key must be in the one form that the gateway cannot take for another agent's.
// A blank or malformed rest would send it to the default agent, and one lookup cuts off a
// first head.
func (c *Confinement) SessionKey(name string) (string, bool) {
	rest := strings.TrimPrefix(strings.TrimPrefix(name, c.head), c.tag)
	folded := strings.ToLower(strings.TrimFunc(rest, trimmedByJavaScript))
	switch {
	case folded == "", folded[0] == ':', strings.HasPrefix(folded, "agent:"), people.NamesAnyone(folded):
		return "", false
	case c.besidePeople && strings.HasPrefix(folded, subagent):
		return "", false
	case c.IsPerson():
		return c.head + c.Person.Session(rest), true
	}
	return c.head + rest, true
}

func (c *Confinement) notOwnSession() string {
	return "must be a session of this key's agent: NAME, or " + c.head + "NAME"
}

func trimmedByJavaScript(r rune) bool { return r == '\ufeff' || unicode.IsSpace(r) }
