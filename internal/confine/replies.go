package confine

import (
	"bytes"
	"slices"

	"methodgate/internal/rawjson"
	"methodgate/internal/targets"
)

// Answer returns the payload of a successful answer as the caller may see it, or
// nil if it cannot be read.
func (c *Confinement) Answer(method *targets.Method, payload rawjson.Value) rawjson.Value {
	if method.Name == "agents.list" {
		return c.onlyAgent(payload.Object())
	}
	if method.Only != nil {
		return payload.Pick(method.Only...).Value()
	}
	for _, path := range method.Rows {
		payload = editAt(path, payload, c.unlink)
	}
	return payload
}

// Event returns an event's payload as the caller may see it, and whether it may.
func (c *Confinement) Event(name []byte, payload rawjson.Value) (rawjson.Value, bool) {
	audience := targets.AudienceOf(name)
	if audience == targets.Always {
		return payload, true
	}
	if audience != targets.Own || !c.owns(payload.Get("sessionKey").Unquoted()) {
		return nil, false
	}
	payload = editAt(targets.Path{"session"}, payload, c.unlink)
	if payload == nil {
		return nil, false
	}
	return c.unlink(payload), true
}

func (c *Confinement) onlyAgent(listing rawjson.Object) rawjson.Value {
	agents := listing.Get("agents")
	if !agents.IsArray() {
		return nil
	}
	kept := agents.Filter(func(agent rawjson.Value) bool { return agent.Get("id").Text() == c.Agent })
	listing = listing.With("agents", kept)
	listing = listing.With("defaultId", rawjson.String(c.Agent))
	listing = listing.With("selectionRequired", rawjson.Bool(false))
	return listing.Value()
}

// editAt replaces each value at a path with what edit makes of it. It returns nil
// if edit does, or if the way there has a value of another type than the path expects.
func editAt(path targets.Path, value rawjson.Value, edit func(rawjson.Value) rawjson.Value) rawjson.Value {
	if value.IsNull() {
		return value
	}
	if len(path) == 0 {
		return edit(value)
	}
	if path[0] == targets.Each {
		if !value.IsArray() {
			return nil
		}
		items := slices.Collect(value.Items())
		for i, item := range items {
			items[i] = editAt(path[1:], item, edit)
			if items[i] == nil {
				return nil
			}
		}
		return rawjson.Array(items)
	}
	object := value.Object()
	if object == nil {
		return nil
	}
	inner := object.Get(path[0])
	if inner == nil {
		return value
	}
	inner = editAt(path[1:], inner, edit)
	if inner == nil {
		return nil
	}
	return object.With(path[0], inner).Value()
}

// unlink removes what a session's row says of relatives that are not the caller's.
// A list is no row, and gives nil.
func (c *Confinement) unlink(written rawjson.Value) rawjson.Value {
	if written.IsArray() {
		return nil
	}
	row := written.Object()
	before := len(row)
	row = row.Without("ancestorSessions") // whole rows, with their last messages
	if c.foreign(row.Get("parentSessionKey")) {
		row = row.Without("parentSessionKey", "parentSessionId")
	}
	for _, link := range []string{"spawnedBy", "controlOwnerSessionKey"} {
		if c.foreign(row.Get(link)) {
			row = row.Without(link)
		}
	}
	if source := row.Get("forkSource"); c.foreign(source) && !c.owns(source.Get("sessionKey").Unquoted()) {
		row = row.Without("forkSource")
	}
	children := row.Get("childSessions")
	if children.IsArray() {
		row = row.With("childSessions", children.Filter(func(child rawjson.Value) bool { return !c.foreign(child) }))
	} else if len(row) == before {
		return written
	}
	return row.Value()
}

// foreign reports whether a link is set, and to anything but a session of the caller's.
func (c *Confinement) foreign(link rawjson.Value) bool {
	return link != nil && !link.IsNull() && !c.owns(link.Unquoted())
}

// ChoseRun reports whether a run id that the gateway sent is not one of the caller's.
func (c *Confinement) ChoseRun(id []byte) bool {
	return len(id) > 0 && !bytes.HasPrefix(id, c.runPrefix)
}

// Unprefix removes the prefix of the caller's run ids from JSON, in place. Ids come
// back in many fields, and inside other ids. It must come after the filters, or
// it could turn another agent's session key into one of this agent's.
func (c *Confinement) Unprefix(text []byte) []byte { return remove(text, c.runPrefix) }

// remove deletes each copy of part from text, in place.
func remove(text, part []byte) []byte {
	out, rest, found := bytes.Cut(text, part)
	for found {
		var before []byte
		before, rest, found = bytes.Cut(rest, part)
		out = append(out, before...)
	}
	return out
}
