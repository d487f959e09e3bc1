package frames

import (
	"bytes"
	"slices"
)

// A Hello is the gateway's answer to connect. Its methods edit it, and Encode
// returns the result.
type Hello struct {
	// OK says that the handshake succeeded. If not, only ErrorCode is set.
	OK        bool
	ErrorCode string // error.details.code, or else error.code

	Protocol int64
	HasAuth  bool // whether the gateway states a role and scopes
	Role     string
	Scopes   []string
	Methods  []string // as advertised

	answer, payload object
}

// ParseHello reads the answer to connect. It returns nil for a success that is
// not a hello-ok.
func ParseHello(m Message) *Hello {
	answer := decode[object](bytes.Join(m, nil))
	if !decode[bool](answer["ok"]) {
		failure := decode[object](answer["error"])
		code := decode[string](decode[object](failure["details"])["code"])
		if code == "" {
			code = decode[string](failure["code"])
		}
		return &Hello{ErrorCode: code}
	}
	payload := decode[object](answer["payload"])
	if decode[string](payload["type"]) != "hello-ok" {
		return nil
	}
	auth := decode[object](payload["auth"])
	return &Hello{
		OK:       true,
		Protocol: decode[int64](payload["protocol"]),
		HasAuth:  auth != nil,
		Role:     decode[string](auth["role"]),
		Scopes:   decode[[]string](auth["scopes"]),
		Methods:  decode[[]string](decode[object](payload["features"])["methods"]),
		answer:   answer,
		payload:  payload,
	}
}

// edit changes one of the payload's objects, if it is there.
func (h *Hello) edit(name string, change func(object) object) {
	if o := decode[object](h.payload[name]); o != nil {
		h.payload[name] = encode(change(o))
	}
}

// SetScopes replaces the scopes that the client is told it has.
func (h *Hello) SetScopes(scopes []string) {
	h.edit("auth", func(auth object) object {
		auth["scopes"] = encode(append([]string{}, scopes...))
		return auth
	})
}

// KeepMethods removes the advertised methods for which keep is false.
func (h *Hello) KeepMethods(keep func(name []byte) bool) { h.keepFeatures("methods", keep) }

// KeepEvents removes the advertised events for which keep is false.
func (h *Hello) KeepEvents(keep func(name []byte) bool) { h.keepFeatures("events", keep) }

func (h *Hello) keepFeatures(list string, keep func([]byte) bool) {
	h.edit("features", func(features object) object {
		if _, ok := features[list]; ok {
			names := append([]string{}, decode[[]string](features[list])...)
			features[list] = encode(slices.DeleteFunc(names, func(name string) bool { return !keep([]byte(name)) }))
		}
		return features
	})
}

// RemoveTokens keeps of auth only the fields that are known to be no secret.
func (h *Hello) RemoveTokens() {
	h.edit("auth", func(auth object) object { return auth.pick("role", "scopes", "method", "recoveryScope") })
}

// KeepSnapshot empties the parts of the snapshot that repeat the answer of a
// method for which mayCall is false. They stay present, as clients expect.
func (h *Hello) KeepSnapshot(mayCall func(method []byte) bool) {
	h.edit("snapshot", func(snapshot object) object {
		if !mayCall([]byte("system-presence")) {
			snapshot["presence"] = []byte("[]")
		}
		if !mayCall([]byte("health")) {
			snapshot["health"] = []byte("{}")
		}
		return snapshot
	})
}

// Minimize removes all that the protocol does not require: paths, defaults,
// update state, capability URLs, and whatever a later gateway adds.
func (h *Hello) Minimize() {
	h.payload = h.payload.pick("type", "protocol", "server", "features", "snapshot", "auth", "policy")
	h.edit("server", func(server object) object { return server.pick("version", "buildId", "connId") })
	h.edit("snapshot", func(snapshot object) object { return snapshot.pick("presence", "health", "stateVersion", "uptimeMs") })
}

// Encode returns the successful answer as it now stands.
func (h *Hello) Encode() []byte {
	return AppendResult(nil, ID(h.answer["id"]), encode(h.payload))
}
