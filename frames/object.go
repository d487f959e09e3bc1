package frames

import (
	"bytes"
	"encoding/json"
)

// An object is a JSON object with its values left unread. The handshake uses
// it in place of structs because encoding/json matches struct fields without
// regard to case, and the gateway does not. As in JSON.parse, the last of two
// equal names wins.
type object map[string]json.RawMessage

// A value is what the handshake reads from or writes to JSON.
type value interface {
	object | string | []string | int64 | bool
}

// decode returns the value of raw, or the zero value if raw is absent or of
// another type.
func decode[T value](raw []byte) T {
	var v, zero T
	if json.Unmarshal(raw, &v) != nil {
		return zero
	}
	return v
}

func encode[T value](v T) json.RawMessage {
	var buf bytes.Buffer
	encoder := json.NewEncoder(&buf)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(v); err != nil {
		panic(err) // an object holds only what decode or encode has produced
	}
	return bytes.TrimSuffix(buf.Bytes(), []byte("\n"))
}

// pick returns a new object with those of the named fields that o has.
func (o object) pick(names ...string) object {
	picked := object{}
	for _, name := range names {
		if v, ok := o[name]; ok {
			picked[name] = v
		}
	}
	return picked
}
