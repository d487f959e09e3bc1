package protocol

import (
	"crypto/ed25519"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"methodgate/frames"
	"methodgate/internal/rawjson"
)

const (
	connectParams = `{"minProtocol":3,"maxProtocol":4,"client":{"id":"cli","mode":"cli","version":"1","platform":"darwin","deviceFamily":"Mac"},
		"role":"operator","Role":"node","scopes":["operator.admin"],"modelCatalog":{},"commands":["run"],
		"auth":{"token":" KEY ","password":"KEY2","deviceToken":"KEY3"},"device":{"id":"theirs"}}`
	helloAnswer = `{"type":"res","id":"c","ok":true,"payload":{"type":"hello-ok","protocol":4,"server":{"version":"1","host":"private"},
		"features":{"methods":["health","status"],"events":["tick","chat"]},"pluginSurfaceUrls":{"a":"private"},
		"snapshot":{"presence":["private"],"health":{"ok":true},"uptimeMs":12345678901234567890,"configPath":"private"},
		"auth":{"role":"operator","scopes":["operator.admin"],"deviceToken":"TOKEN","deviceTokens":["TOKEN"]},"policy":{"note":"<é>"}}}`
)

func identity(role string) Identity {
	return Identity{
		Name:   "n",
		Role:   role,
		Scopes: []string{"operator.read"},
		Token:  "TOKEN",
		Device: ed25519.NewKeyFromSeed(make([]byte, 32)),
	}
}

func TestRebuildConnect(t *testing.T) {
	c := ParseConnect(frames.ID(`"c"`), []byte(connectParams))
	if c.Role != "operator" || c.DeviceID != "theirs" || !slices.Equal(c.Secrets, []string{"KEY", "KEY2"}) {
		t.Errorf("parsed as %+v", c)
	}
	challenge, ok := ParseChallenge(frames.Message{NewChallenge(time.UnixMilli(5))}, time.Now())
	if !ok || challenge.Time.UnixMilli() != 5 {
		t.Fatalf("the challenge reads as %+v", challenge)
	}
	rebuilt := string(c.Rebuild(identity("operator"), challenge))
	for _, theirs := range []string{"KEY", "admin", "theirs", "darwin", "Mac", "modelCatalog", "commands"} {
		if strings.Contains(rebuilt, theirs) {
			t.Errorf("%s is still in %s", theirs, rebuilt)
		}
	}
	if node := string(c.Rebuild(identity("node"), challenge)); !strings.Contains(node, "darwin") ||
		!strings.Contains(node, `"commands":["run"]`) {
		t.Errorf("a node lost what describes it: %s", node)
	}
}

func narrow(h *Hello) []byte {
	keep := func(name []byte) bool { return string(name) == "health" || string(name) == "tick" }
	h.SetScopes(nil)
	h.KeepMethods(keep)
	h.KeepEvents(keep)
	h.KeepSnapshot(keep)
	h.RemoveTokens()
	h.Minimize()
	return h.Encode()
}

func TestNarrowHello(t *testing.T) {
	const want = `{"type":"res","id":"c","ok":true,"payload":{"auth":{"role":"operator","scopes":[]},"features":{"events":["tick"],"methods":["health"]},` +
		`"policy":{"note":"<é>"},"protocol":4,"server":{"version":"1"},"snapshot":{"health":{"ok":true},"presence":[],"uptimeMs":12345678901234567890},"type":"hello-ok"}}`
	if got := narrow(parseHello(frames.Message{[]byte(helloAnswer)})); string(got) != want {
		t.Errorf("got %s", got)
	}
}

func FuzzHandshake(f *testing.F) {
	f.Add([]byte(connectParams), []byte(helloAnswer))
	f.Add([]byte(`{"client":[],"auth":"x","scopes":[1]}`), []byte(`{"type":"res","id":"c","ok":false,"error":{"code":"X"}}`))
	f.Fuzz(func(t *testing.T, params, answer []byte) {
		if !utf8.Valid(params) || !utf8.Valid(answer) {
			return // the decoder and the scanner stop these
		}
		var r frames.Request
		rebuilt := frames.Message{ParseConnect(frames.ID(`"c"`), params).Rebuild(identity("operator"), Challenge{Nonce: "n"})}
		if fault := r.Scan(rebuilt); fault != frames.TooDeep {
			c := ParseConnect(r.ID, r.Params(rebuilt))
			if fault != "" || string(r.Method) != ConnectMethod || c.Role != "operator" ||
				c.DeviceID != identity("").DeviceID() || !slices.Equal(c.Scopes, []string{"operator.read"}) ||
				!slices.Equal(c.Secrets, []string{"TOKEN", "TOKEN"}) {
				t.Fatalf("the client's params changed the identity: %s", rebuilt)
			}
		}

		// A parser that knows another hello-ok's lists must find the same as one that does not.
		var parser HelloParser
		parser.Parse(frames.Message{[]byte(helloAnswer)}, frames.ID(`"c"`))
		if h, isAnswer := parser.Parse(frames.Message{answer}, frames.ID(`"c"`)); isAnswer &&
			!reflect.DeepEqual(h, parseHello(frames.Message{answer})) {
			t.Fatalf("with what it knew, it read %+v", h)
		}

		var reply frames.Reply
		if !reply.Scan(frames.Message{answer}) || reply.ID == nil {
			return
		}
		if h := parseHello(frames.Message{answer}); h != nil && h.OK {
			narrowed := narrow(h)
			var fields struct{ Payload map[string]json.RawMessage }
			var auth map[string]json.RawMessage
			err := json.Unmarshal(narrowed, &fields)
			_ = json.Unmarshal(fields.Payload["auth"], &auth) // it may be absent
			if again := parseHello(frames.Message{narrowed}); err != nil || !again.OK || len(again.Scopes) > 0 || auth["deviceToken"] != nil ||
				slices.Contains(again.Methods, "status") {
				t.Fatalf("narrowed to %s", narrowed)
			}
		}
	})
}

func parseHello(m frames.Message) *Hello {
	return new(HelloParser).parse(rawjson.Pieces(m).Join().Object())
}
