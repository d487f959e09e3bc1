package confine

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"strings"

	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// A Completion is what a request on an OpenAI route says about its conversation.
type Completion struct {
	Kind             Kind
	SessionHeader    string // x-openclaw-session-key, byte for byte
	User             string // the body's
	Model            string // the body's
	PreviousResponse string // the body's previous_response_id
}

// A Kind is the gateway's name for the sessions of one route.
type Kind string

// The kinds.
const (
	ChatCompletion Kind = "openai"
	Response       Kind = "openresponses"
)

// A Session is the one in which a completion runs, and says how the gateway is told.
type Session struct {
	SessionHeader string // to send; if it is empty, User names the session
	User          string

	// Key is as the gateway will read it. Unless the session is new, it needs
	// [Confinement.CheckSessions].
	Key   string
	IsNew bool

	// ResponseTag goes into the id of a response, after its "resp_".
	ResponseTag string
}

// ResolveSession chooses a completion's session, in the gateway's order: the header, the previous
// response, the user, or else a new one. For a person, the user chooses none.
//
// The gateway remembers a response's session in a table that we cannot ask. So the id
// that the client gets says how its session was named, and the gateway never sees one.
// A made-up id can name no session that the header could not.
func (c *Confinement) ResolveSession(completion Completion) (Session, *refusal.Refusal) {
	name := completion.SessionHeader
	user := strings.TrimFunc(completion.User, trimmedByJavaScript)
	if name == "" {
		switch how, previous := readResponseID(completion.PreviousResponse); how {
		case bySession:
			name = previous
		case byUser:
			user = previous
		}
	}
	if name == "" && user != "" && !c.IsPerson() {
		if people.NamesAnyone(user) {
			return Session{}, refuseField("user", "must not have a person's prefix in it")
		}
		existing := c.head + string(completion.Kind) + "-user:" + user
		return Session{User: user, Key: existing, ResponseTag: responseTag(byUser, user)}, nil
	}
	fresh := name == ""
	if fresh {
		name = string(completion.Kind) + ":" + NewUUID()
	}
	key, ok := c.SessionKey(name)
	if _, okAsRead := c.SessionKey(latin1(name)); !ok || !okAsRead || strings.ContainsFunc(name, isControl) {
		return Session{}, refuseField("x-openclaw-session-key", c.notOwnSession())
	}
	return Session{SessionHeader: key, Key: latin1(key), IsNew: fresh, ResponseTag: responseTag(bySession, name)}, nil
}

func isControl(r rune) bool { return r < ' ' || r == 0x7f }

// latin1 reads a header's bytes as Node does.
func latin1(header string) string {
	var text strings.Builder
	for _, b := range []byte(header) {
		text.WriteRune(rune(b))
	}
	return text.String()
}

// How a response's session was named.
const (
	bySession = 's'
	byUser    = 'u'
)

func responseTag(how byte, name string) string {
	return string(how) + base64.RawURLEncoding.EncodeToString([]byte(name)) + "_"
}

// readResponseID undoes responseTag. how is 0 for any other id.
func readResponseID(id string) (how byte, name string) {
	const gatewaysPart = len("_00000000-0000-0000-0000-000000000000")
	rest, ok := strings.CutPrefix(id, "resp_")
	if !ok || len(rest) <= gatewaysPart {
		return 0, ""
	}
	decoded, err := base64.RawURLEncoding.DecodeString(rest[1 : len(rest)-gatewaysPart])
	if err != nil {
		return 0, ""
	}
	// It is read as JSON would carry it, so that the name checked is the name sent.
	if rest[0] == byUser {
		return byUser, strings.TrimFunc(rawjson.String(string(decoded)).Text(), trimmedByJavaScript)
	}
	return rest[0], string(decoded)
}

// NewUUID returns a random UUID (RFC 9562, version 4).
func NewUUID() string {
	var b [16]byte
	_, _ = rand.Read(b[:]) // documented never to fail
	return formatUUID(b)
}

func formatUUID(b [16]byte) string {
	b[6] = b[6]&0x0f | 0x40
	b[8] = b[8]&0x3f | 0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}

// Model returns the agent's name as a model.
func (c *Confinement) Model() string { return "openclaw/" + c.Agent }

// OwnListing leaves only the agent in the answer to GET /v1/models. It returns nil if
// that cannot be read.
func (c *Confinement) OwnListing(answer rawjson.Value) rawjson.Value {
	list := answer.Pick("object", "data")
	models := list.Get("data")
	if !models.IsArray() {
		return nil
	}
	own := models.Filter(func(model rawjson.Value) bool { return model.Get("id").Text() == c.Model() })
	return list.With("data", own).Value()
}
