package confine

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	"methodgate/internal/confine/people"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// Unreadable stands for an answer that has not the shape which the tables expect.
func Unreadable() *refusal.Refusal {
	return refusal.New(refusal.BadGateway, "", "the gateway's answer could not be read")
}

// noSession is the same whether there is no such session, or it is another's.
const noSession = "No session found"

func notFound() *refusal.Refusal { return refusal.New(refusal.NotFound, "", noSession) }

// Answer returns the payload of a successful answer as the caller may see it.
func (c *Confinement) Answer(call Call, payload rawjson.Value) (rawjson.Value, *refusal.Refusal) {
	for _, edit := range call.Method.Answer {
		var failure *refusal.Refusal
		payload = editAt(edit.Path, payload, func(value rawjson.Value) rawjson.Value {
			switch edit.Kind {
			case targets.RowEdit:
				return c.unlink(value)
			case targets.HitsEdit:
				value, failure = c.ownHits(value, call)
				return value
			case targets.PageEdit:
				return c.ownPage(value, call.page)
			case targets.FoundEdit:
				value, failure = c.ownFinding(value, call)
				return value
			case targets.ModelsEdit:
				return c.ownModels(value)
			case targets.DefaultEdit:
				return c.ownDefault(value)
			case targets.AgentsEdit:
				return c.onlyAgent(value.Object())
			case targets.FilesEdit:
				return c.ownFiles(value)
			case targets.QuestionsEdit:
				return c.ownQuestions(value)
			case targets.OnlyEdit:
				return value.Pick(edit.Names...).Value()
			}
			return nil
		})
		if failure != nil && failure.Kind == refusal.NotFound {
			return nothingFound(call, edit.Path)
		}
		if failure != nil {
			return nil, failure
		}
	}
	if payload == nil {
		return nil, Unreadable()
	}
	return payload, nil
}

// nothingFound returns what the gateway answers to a lookup that finds nothing.
func nothingFound(call Call, at targets.Path) (rawjson.Value, *refusal.Refusal) {
	outcome := rawjson.Value(`{"ok":false}`)
	if len(at) > 0 {
		return rawjson.Object{}.With(at[0], outcome).Value(), nil
	}
	if call.allowMissing {
		return outcome, nil
	}
	return nil, notFound()
}

// Error returns the gateway's error as the caller may see it.
func (c *Confinement) Error(call Call, failure rawjson.Value) rawjson.Value {
	if call.Method.Edits(targets.FoundEdit) && strings.HasPrefix(failure.Get("message").Text(), noSession) {
		return failure.Pick("code").With("message", rawjson.String(noSession)).Value()
	}
	if people.NamesOther(failure, c.Person) {
		return failure.Pick("code").With("message", rawjson.String("the request failed")).Value()
	}
	return failure
}

// EventText returns a whole event as the caller may see it, or nil. It changes envelope. If
// the gateway chose the id of the event's run, it returns that too.
func (c *Confinement) EventText(name []byte, envelope rawjson.Object) (text []byte, chosenRun string) {
	payload, ok := c.Event(name, envelope.Get("payload"))
	if !ok {
		return nil, ""
	}
	if payload != nil {
		envelope = envelope.With("payload", payload)
	}
	chosenRun = c.ChosenRun(payload)
	return c.UnprefixLinks(c.Unprefix(envelope.Value())), chosenRun
}

// Event returns an event's payload as the caller may see it, and whether it may. For
// the audience [targets.Told], the connection must know the question too.
func (c *Confinement) Event(name []byte, payload rawjson.Value) (rawjson.Value, bool) {
	switch targets.AudienceOf(name) {
	case targets.Always:
		return payload, true
	case targets.Own:
		return c.sessionEvent(payload)
	case targets.Asked:
		return payload, c.OwnsQuestion(payload)
	case targets.Told:
		return payload, c.IsPerson()
	case targets.JobOwner:
		return c.jobEvent(payload)
	case targets.Never:
	}
	return nil, false
}

func (c *Confinement) sessionEvent(payload rawjson.Value) (rawjson.Value, bool) {
	if !c.ownsMention(payload.Pick("sessionKey", "spawnedBy", "parentSessionKey", "forkSource"), "sessionKey") {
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
	var kept []rawjson.Value
	for agent := range agents.Items() {
		if agent.Get("id").Text() == c.Agent {
			kept = append(kept, c.ownAgent(agent.Object()))
		}
	}
	listing = listing.With("agents", rawjson.Array(kept))
	if mainKey := listing.Get("mainKey").Text(); mainKey != "" {
		listing = listing.With("mainKey", rawjson.String(c.tag+mainKey))
	}
	listing = listing.With("defaultId", rawjson.String(c.Agent))
	listing = listing.With("selectionRequired", rawjson.Bool(false))
	return listing.Value()
}

func (c *Confinement) ownAgent(agent rawjson.Object) rawjson.Value {
	if c.Models != nil {
		agent = agent.With("model", rawjson.Object{}.With("primary", rawjson.String(c.Models[0])).Value())
	}
	// That follows the policy for commands, and says "full" of an agent that has no tool to run one.
	return agent.Without("defaultPermissionMode").Value()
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
	written = c.named(c.ownDefault(written))
	row := written.Object()
	before := len(row)
	row = row.Without("ancestorSessions") // whole rows, with their last messages
	unarchived := row.Get("archived").IsTrue() && c.IsMain(cmp.Or(row.Get("key").Text(), row.Get("sessionKey").Text()))
	if unarchived { // or the Control UI would take no message, and it is the message that restores the session
		row = row.Without("archivedAt", "archivedBy", "archiveReason").With("archived", rawjson.Bool(false))
	}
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
	} else if len(row) == before && !unarchived {
		return written
	}
	return row.Value()
}

// foreign reports whether a link is set, and to anything but a session of the caller's.
func (c *Confinement) foreign(link rawjson.Value) bool {
	return link != nil && !link.IsNull() && !c.owns(link.Unquoted())
}

// ChosenRun returns the run id in a payload of the gateway's, unless the caller chose it.
func (c *Confinement) ChosenRun(payload rawjson.Value) string {
	id := payload.Get("runId").Unquoted()
	if bytes.HasPrefix(id, []byte(c.runPrefix)) {
		return ""
	}
	return string(id)
}

// Unprefix removes the caller's prefixes from JSON, in place. Ids and keys come back in
// many fields, and inside other texts. It must come after the filters, or it could turn
// another's session key into one of the caller's.
//
// A prefix in a URL, where the colon after it is escaped, stays: see [Confinement.UnprefixLinks].
func (c *Confinement) Unprefix(text []byte) []byte {
	text = remove(text, []byte(c.runPrefix))
	if c.IsPerson() {
		text = c.retag(text, ":")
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
