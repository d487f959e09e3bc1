package confine

import (
	"bytes"
	"slices"
	"strings"

	"methodgate/internal/rawjson"
	"methodgate/internal/targets"
)

// A Failure is an error to send in place of an answer.
type Failure struct{ Code, Message string }

// Unreadable stands for an answer that has not the shape which the tables expect.
func Unreadable() *Failure {
	return &Failure{Code: "UNAVAILABLE", Message: "the gateway's answer could not be read"}
}

// notFound is the same whether there is no such session, or it is another's.
func notFound() *Failure { return &Failure{Code: "INVALID_REQUEST", Message: "No session found"} }

// Answer returns the payload of a successful answer as the caller may see it.
func (c *Confinement) Answer(call Call, payload rawjson.Value) (rawjson.Value, *Failure) {
	if call.Method.Name == "agents.list" {
		payload = c.onlyAgent(payload.Object())
	}
	// These would tell that people have written the words, and how many sessions they have.
	if c.besidePeople && call.Method.Edits(targets.OwnEdit) {
		payload = payload.Object().Without("truncated", "archivedTranscriptsExcluded").Value()
	}
	for _, edit := range call.Method.Answer {
		found := true
		payload = editAt(edit.Path, payload, func(value rawjson.Value) rawjson.Value {
			switch edit.Kind {
			case targets.RowEdit:
				return c.unlink(value)
			case targets.OwnEdit:
				return c.ownItems(value, edit.Names[0], call.page)
			case targets.PageEdit:
				return c.ownPage(value, call.page)
			case targets.FoundEdit:
				value, found = c.ownFinding(value)
				return value
			case targets.OnlyEdit:
				return value.Pick(edit.Names...).Value()
			}
			return nil
		})
		if !found {
			return nothingFound(call, edit.Path)
		}
	}
	if payload == nil {
		return nil, Unreadable()
	}
	return payload, nil
}

// nothingFound returns what the gateway answers to a lookup that finds nothing.
func nothingFound(call Call, at targets.Path) (rawjson.Value, *Failure) {
	outcome := rawjson.Value(`{"ok":false}`)
	if len(at) > 0 {
		return rawjson.Object{}.With(at[0], outcome).Value(), nil
	}
	if call.allowMissing {
		return outcome, nil
	}
	return nil, notFound()
}

// Error returns what to send in place of the gateway's error, or nil to send that.
func (c *Confinement) Error(call Call, failure rawjson.Value) *Failure {
	if call.Method.Edits(targets.FoundEdit) && strings.HasPrefix(failure.Get("message").Text(), notFound().Message) {
		return notFound()
	}
	if namesOther(failure, c.Person) {
		return &Failure{Code: failure.Get("code").Text(), Message: "the request failed"}
	}
	return nil
}

// Event returns an event's payload as the caller may see it, and whether it may.
func (c *Confinement) Event(name []byte, payload rawjson.Value) (rawjson.Value, bool) {
	audience := targets.AudienceOf(name)
	if audience == targets.Always {
		return payload, true
	}
	if audience != targets.Own || !c.ownsRow(payload.Pick("sessionKey", "spawnedBy"), "sessionKey") {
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
	if value == nil || value.IsNull() {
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
		changed := false
		for i, item := range items {
			items[i] = editAt(path[1:], item, edit)
			if items[i] == nil {
				return nil
			}
			changed = changed || !bytes.Equal(items[i], item)
		}
		if !changed {
			return value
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
	edited := editAt(path[1:], inner, edit)
	if edited == nil {
		return nil
	}
	if bytes.Equal(edited, inner) {
		return value
	}
	return object.With(path[0], edited).Value()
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
	return len(id) > 0 && !strings.HasPrefix(string(id), c.runPrefix)
}

// Unprefix removes the caller's prefixes from JSON, in place. Ids and keys come back in
// many fields, and inside other texts. It must come after the filters, or it could turn
// another's session key into one of the caller's.
//
// A prefix in a URL, where the colon after it is escaped, stays. The gateway needs it there.
func (c *Confinement) Unprefix(text []byte) []byte {
	text = remove(text, []byte(c.runPrefix))
	if c.IsPerson() {
		text = remove(text, []byte(c.prefix+":"))
	}
	return text
}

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
