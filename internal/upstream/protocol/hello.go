package protocol

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"
	"sync/atomic"
	"time"

	"methodgate/frames"
	"methodgate/internal/rawjson"
)

// A Hello is the gateway's answer to connect. Its methods edit it, and Encode
// returns the result.
type Hello struct {
	// OK says that the handshake succeeded. If not, only the next three are set.
	OK           bool
	ErrorCode    string // error.details.code, or else error.code
	ErrorMessage string
	RetryAfter   time.Duration // if the gateway says how long to wait

	Protocol int64
	HasAuth  bool // whether the gateway states a role and scopes
	Role     string
	Scopes   []string
	Methods  []string // as advertised

	Version     string // the gateway's release
	AuthMethod  string // how it checked the client, if it says
	DeviceToken string // a secret

	id      frames.ID
	payload rawjson.Object
}

// A HelloParser reads the answers to many connects at one gateway. Most of each is
// the same lists of methods and events, which it reads only when they change. The
// zero value is ready, and safe for concurrent use.
type HelloParser struct{ last atomic.Pointer[features] }

type features struct {
	text    rawjson.Value
	methods []string
}

func (p *HelloParser) known() *features { return cmp.Or(p.last.Load(), &features{}) }

// Parse reports whether m answers the request with the given id, and if so returns the answer,
// or nil for a success that is no hello-ok. That lasts as long as m, and its Methods must not be changed.
func (p *HelloParser) Parse(m frames.Message, id frames.ID) (_ *Hello, isAnswer bool) {
	answer := rawjson.Pieces(m).Join().ObjectKnowing(p.known().text)
	if got := answer.Get("id"); answer.Get("type").Text() != "res" || !got.IsString() || got.Text() != id.Text() {
		return nil, false
	}
	return p.parse(answer), true
}

func (p *HelloParser) parse(answer rawjson.Object) *Hello {
	if string(answer.Get("ok")) != "true" {
		failure := answer.Get("error")
		return &Hello{
			ErrorCode:    cmp.Or(failure.Get("details").Get("code").Text(), failure.Get("code").Text()),
			ErrorMessage: failure.Get("message").Text(),
			RetryAfter:   time.Duration(failure.Get("retryAfterMs").Int()) * time.Millisecond,
		}
	}
	known := p.known()
	payload := answer.Get("payload").ObjectKnowing(known.text)
	if payload.Get("type").Text() != "hello-ok" {
		return nil
	}
	if text := payload.Get("features"); !bytes.Equal(text, known.text) {
		known = (&features{text: bytes.Clone(text), methods: text.Get("methods").Texts()})
		if known.methods != nil {
			p.last.Store(known)
		}
	}
	auth := payload.Get("auth").Object()
	return &Hello{
		OK:       true,
		Protocol: payload.Get("protocol").Int(),
		HasAuth:  auth != nil,
		Role:     auth.Get("role").Text(),
		Scopes:   auth.Get("scopes").Texts(),
		Methods:  known.methods,
		id:       frames.ID(answer.Get("id")),
		payload:  payload,

		Version:     payload.Get("server").Get("version").Text(),
		AuthMethod:  auth.Get("method").Text(),
		DeviceToken: auth.Get("deviceToken").Text(),
	}
}

// edit changes one of the payload's objects, if it is there.
func (h *Hello) edit(name string, change func(rawjson.Object) rawjson.Object) {
	if o := h.payload.Get(name).Object(); o != nil {
		h.payload = h.payload.With(name, change(o).Sorted().Value())
	}
}

// keep reduces one of the payload's objects to the given fields.
func (h *Hello) keep(name string, fields ...string) {
	h.edit(name, func(o rawjson.Object) rawjson.Object { return o.Pick(fields...) })
}

// SetScopes replaces the scopes that the client is told it has.
func (h *Hello) SetScopes(scopes []string) {
	h.edit("auth", func(auth rawjson.Object) rawjson.Object { return auth.With("scopes", rawjson.Strings(scopes)) })
}

// Auth returns one field of what the client is told about its handshake, or nil.
func (h *Hello) Auth(name string) json.RawMessage {
	return json.RawMessage(h.payload.Get("auth").Get(name))
}

// SetAuth sets one such field. value must be valid JSON.
func (h *Hello) SetAuth(name string, value json.RawMessage) {
	h.edit("auth", func(auth rawjson.Object) rawjson.Object { return auth.With(name, rawjson.Value(value)) })
}

// Features returns the lists of methods and events, as they now stand.
func (h *Hello) Features() json.RawMessage { return json.RawMessage(h.payload.Get("features")) }

// SetFeatures replaces them with what Features returned for another Hello.
func (h *Hello) SetFeatures(text json.RawMessage) {
	h.payload = h.payload.With("features", rawjson.Value(text))
}

// KeepMethods removes the advertised methods for which keep is false.
func (h *Hello) KeepMethods(keep func(name []byte) bool) { h.keepFeatures("methods", keep) }

// AddMethod advertises one more method, if there is a list of them.
func (h *Hello) AddMethod(name string) {
	h.edit("features", func(features rawjson.Object) rawjson.Object {
		names := features.Get("methods")
		if names == nil {
			return features
		}
		return features.With("methods", rawjson.Array(append(slices.Collect(names.Items()), rawjson.String(name))))
	})
}

// KeepEvents removes the advertised events for which keep is false.
func (h *Hello) KeepEvents(keep func(name []byte) bool) { h.keepFeatures("events", keep) }

func (h *Hello) keepFeatures(list string, keep func([]byte) bool) {
	h.edit("features", func(features rawjson.Object) rawjson.Object {
		names := features.Get(list)
		if names == nil {
			return features
		}
		return features.With(list, rawjson.Array(
			slices.DeleteFunc(slices.Collect(names.Items()), func(name rawjson.Value) bool { return !keep(name.Unquoted()) }),
		))
	})
}

// LimitPayload lowers the largest message that the client is told it may send, and
// reports whether it was higher. An attachment travels in a message, as base64.
func (h *Hello) LimitPayload(limit int64) bool {
	if h.payload.Get("policy").Get("maxPayload").Int() <= limit {
		return false
	}
	envelope := min(limit/4, 256<<10) // the gateway allows for that much
	largestFile := (limit - envelope) / 4 * 3
	h.edit("policy", func(policy rawjson.Object) rawjson.Object {
		if attachments := policy.Get("attachments").Object(); attachments != nil {
			for _, size := range attachments.Pick("maxBytes", "maxImageBytes") {
				attachments = attachments.With(string(size.Name), rawjson.Int(min(size.Value.Int(), largestFile)))
			}
			policy = policy.With("attachments", attachments.Value())
		}
		return policy.With("maxPayload", rawjson.Int(limit))
	})
	return true
}

// RemoveTokens keeps of auth only the fields that are known to be no secret.
func (h *Hello) RemoveTokens() { h.keep("auth", "role", "scopes", "method", "recoveryScope") }

// KeepSnapshot empties the parts of the snapshot that repeat the answer of a
// method for which mayCall is false. They stay present, as clients expect.
func (h *Hello) KeepSnapshot(mayCall func(method []byte) bool) {
	h.edit("snapshot", func(snapshot rawjson.Object) rawjson.Object {
		if !mayCall([]byte("system-presence")) {
			snapshot = snapshot.With("presence", []byte("[]"))
		}
		if !mayCall([]byte("health")) {
			snapshot = snapshot.With("health", []byte("{}"))
		}
		return snapshot
	})
}

// Snapshot returns one field of the snapshot, or nil.
func (h *Hello) Snapshot(name string) json.RawMessage {
	return json.RawMessage(h.payload.Get("snapshot").Get(name))
}

// SetSnapshot sets one field of the snapshot. value must be valid JSON.
func (h *Hello) SetSnapshot(name string, value json.RawMessage) {
	h.edit("snapshot", func(snapshot rawjson.Object) rawjson.Object { return snapshot.With(name, rawjson.Value(value)) })
}

// Minimize removes all that the protocol does not require: paths, defaults,
// update state, capability URLs, and whatever a later gateway adds.
func (h *Hello) Minimize() {
	h.payload = h.payload.Pick("type", "protocol", "server", "features", "snapshot", "auth", "policy")
	h.keep("server", "version", "buildId", "connId")
	h.keep("snapshot", "presence", "health", "stateVersion", "uptimeMs")
}

// Encode returns the successful answer as it now stands.
func (h *Hello) Encode() []byte {
	return frames.AppendResult(nil, h.id, []byte(h.payload.Sorted().Value()))
}
