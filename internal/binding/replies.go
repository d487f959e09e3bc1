package binding

import (
	"bytes"
	"slices"

	"methodgate/internal/rawjson"
)

// Answer returns the payload of a successful answer as the key may see it, or
// nil if it cannot be read.
func (a *Agent) Answer(m *Method, payload rawjson.Value) rawjson.Value {
	if m.name == "agents.list" {
		return a.onlyAgent(payload.Object())
	}
	for _, path := range m.rows {
		payload = a.unlinkAt(path, payload)
	}
	return payload
}

// Event returns an event's payload as the key may see it, and whether it may.
func (a *Agent) Event(name []byte, payload rawjson.Value) (rawjson.Value, bool) {
	switch events()[string(name)] {
	case always:
		return payload, true
	case own:
		event := payload.Object()
		if !a.owns(event.Get("sessionKey").Unquoted()) {
			return nil, false
		}
		if session := event.Get("session"); session != nil {
			payload = event.With("session", a.unlinkAt(nil, session)).Value()
		}
		return a.unlink(event, payload), true
	}
	return nil, false
}

func (a *Agent) onlyAgent(listing rawjson.Object) rawjson.Value {
	agents := listing.Get("agents")
	if !agents.IsArray() {
		return nil
	}
	kept := slices.DeleteFunc(slices.Collect(agents.Items()), func(agent rawjson.Value) bool { return agent.Get("id").Text() != a.ID })
	return listing.With("agents", rawjson.Array(kept)).With("defaultId", rawjson.String(a.ID)).With("selectionRequired", []byte("false")).Value()
}

// unlinkAt unlinks the rows at a path in v. It returns nil if the way there has
// a value of another type than the table expects.
func (a *Agent) unlinkAt(path []string, v rawjson.Value) rawjson.Value {
	if string(v) == "null" {
		return v
	}
	if len(path) > 0 && path[0] == "[]" {
		items := slices.Collect(v.Items())
		for i, item := range items {
			if items[i] = a.unlinkAt(path[1:], item); items[i] == nil {
				return nil
			}
		}
		if !v.IsArray() {
			return nil
		}
		return rawjson.Array(items)
	}
	o := v.Object()
	switch {
	case o == nil && (len(path) > 0 || v.IsArray()):
		return nil
	case len(path) == 0:
		return a.unlink(o, v)
	case o.Get(path[0]) == nil:
		return v
	}
	inner := a.unlinkAt(path[1:], o.Get(path[0]))
	if inner == nil {
		return nil
	}
	return o.With(path[0], inner).Value()
}

// unlink removes what a session's row says of relatives that are another agent's.
// It returns written, the row as it came, if there is nothing to remove.
func (a *Agent) unlink(row rawjson.Object, written rawjson.Value) rawjson.Value {
	foreign := func(key rawjson.Value) bool { return key != nil && string(key) != "null" && !a.owns(key.Unquoted()) }
	remove := []string{"ancestorSessions"} // whole rows, with their last messages
	for _, name := range []string{"parentSessionKey", "spawnedBy", "controlOwnerSessionKey"} {
		if foreign(row.Get(name)) {
			remove = append(remove, name)
		}
	}
	if slices.Contains(remove, "parentSessionKey") {
		remove = append(remove, "parentSessionId")
	}
	if source := row.Get("forkSource"); foreign(source) && !a.owns(source.Get("sessionKey").Unquoted()) {
		remove = append(remove, "forkSource")
	}
	before, children := len(row), row.Get("childSessions")
	if row = row.Without(remove...); children.IsArray() {
		row = row.With("childSessions", rawjson.Array(slices.DeleteFunc(slices.Collect(children.Items()), foreign)))
	} else if len(row) == before {
		return written
	}
	return row.Value()
}

// ChoseRun reports whether a run id that the gateway sent is not one of the key's.
func (a *Agent) ChoseRun(id []byte) bool { return len(id) > 0 && !bytes.HasPrefix(id, a.runPrefix) }

// Unprefix removes the prefix of the key's run ids from JSON, in place. Ids come
// back in many fields, and inside other ids. It must come after the filters, or
// it could turn another agent's session key into one of this agent's.
func (a *Agent) Unprefix(text []byte) []byte {
	out, rest, found := bytes.Cut(text, a.runPrefix)
	for found {
		var before []byte
		before, rest, found = bytes.Cut(rest, a.runPrefix)
		out = append(out, before...)
	}
	return out
}
