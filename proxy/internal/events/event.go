package events

import (
	"slices"
	"sync/atomic"

	"methodgate/internal/authn"
	"methodgate/internal/rawjson"
)

// An event is one as a person may see it. All of their subscribers share it, and each adds its own number.
type event struct {
	text      []byte // with no seq, and no closing brace
	numbered  bool
	endsRun   bool
	chosenRun string // the id of its run, if the gateway chose that

	holders atomic.Int32 // outboxes
}

// A source is an event of the gateway's, with a cache of its filtered forms.
type source struct {
	name     []byte
	envelope rawjson.Object
	made     map[form]*event // nil for one that is hidden
}

// A form is how an event is sent to some of a person's subscribers.
type form struct {
	name   string
	tagged bool
}

// as returns the event under the given name, or nil if the person may not see it.
func (s *source) as(name []byte, caller *authn.Caller) *event {
	wanted := form{name: string(name), tagged: caller.KeepsDrafts}
	if made, ok := s.made[wanted]; ok {
		return made
	}
	envelope := slices.Clone(s.envelope).Without("seq").With("event", rawjson.String(string(name)))
	text, chosenRun := caller.Confinement.EventText(name, envelope)
	var made *event
	if text != nil {
		made = &event{
			text:      text[:len(text)-1],
			numbered:  s.envelope.Get("seq") != nil,
			endsRun:   endsRun(name, s.envelope.Get("payload")),
			chosenRun: chosenRun,
		}
	}
	if s.made == nil {
		s.made = map[form]*event{}
	}
	s.made[wanted] = made
	return made
}

// endsRun reports whether an event is one after which a client stops waiting for a reply.
func endsRun(name []byte, payload rawjson.Value) bool {
	switch string(name) {
	case "chat":
		return slices.Contains([]string{"final", "error", "aborted"}, payload.Get("state").Text())
	case "agent":
		fields := payload.Pick("stream", "data")
		if fields.Get("stream").Text() == "lifecycle" {
			return slices.Contains([]string{"end", "error"}, fields.Get("data").Get("phase").Text())
		}
	}
	return false
}

// ownEvent returns the source of an event that the sidecar has made. It gets its name when it is sent.
func ownEvent(payload rawjson.Object) *source {
	envelope := rawjson.Object{}.With("type", rawjson.String("event")).With("event", rawjson.String(""))
	return &source{envelope: envelope.With("payload", payload.Value())}
}

// Failure returns the payload of the chat event that ends a failed run. A client shows its message in the conversation.
func Failure(sessionKey, runID, message string) rawjson.Object {
	payload := rawjson.Object{}.With("runId", rawjson.String(runID))
	payload = payload.With("sessionKey", rawjson.String(sessionKey))
	payload = payload.With("seq", rawjson.Int(1))
	payload = payload.With("state", rawjson.String("error"))
	return payload.With("errorMessage", rawjson.String(message))
}
