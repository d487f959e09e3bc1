package socket

import (
	"methodgate/frames"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
)

// A filter changes the messages of a connection whose key sees less than the gateway
// sends. Other connections have none. It belongs to the goroutine that reads the gateway.
//
// It renumbers the events that pass, so that a client sees a gap only where the
// gateway left one.
type filter struct {
	confined *confined // nil unless the caller has a confinement
	dropped  uint64    // numbered events
	reply    frames.Reply
	pieces   [4][]byte
}

// apply returns what to send in place of a message, or nil. What it cannot read, it
// drops. The result lasts until release.
func (f *filter) apply(message frames.Message, caller *access) frames.Message {
	if f.confined != nil {
		return f.confine(rawjson.Pieces(message).Join().Object(), caller)
	}
	if caller.Redaction != (confine.Redaction{}) {
		message = frames.Message{caller.Redaction.Apply(rawjson.Pieces(message).Join())}
	}
	reply := &f.reply
	switch {
	case !reply.Scan(message):
		return nil
	case reply.ID == nil && !caller.Receives(reply.Event, func() rawjson.Object { return rawjson.Pieces(message).Join().Object() }):
		f.drop(reply.Seq)
		return nil
	case f.dropped == 0 || reply.Seq <= f.dropped:
		return message
	}
	return reply.Renumber(f.pieces[:0], message, reply.Seq-f.dropped)
}

func (f *filter) drop(seq uint64) {
	if seq != 0 {
		f.dropped++
	}
}

// confine is apply for a caller with a confinement, whose messages are read member by member.
func (f *filter) confine(envelope rawjson.Object, caller *access) frames.Message {
	kind := envelope.Get("type").Unquoted()
	if string(kind) == "res" {
		return f.confined.answer(caller.view, envelope)
	}
	if string(kind) != "event" {
		return nil
	}
	name := envelope.Get("event").Unquoted()
	if subscriber := f.confined.subscriber; subscriber != nil { // which numbers it with those of the feed
		subscriber.ReceiveOwn(name, envelope)
		return nil
	}
	seq := uint64(max(envelope.Get("seq").Int(), 0))
	if seq > f.dropped {
		envelope = envelope.With("seq", rawjson.Int(int64(seq-f.dropped)))
	}
	if caller.Receives(name, func() rawjson.Object { return envelope }) {
		if event, chosenRun := caller.view.EventText(name, envelope); event != nil {
			f.confined.rememberRun(chosenRun)
			return frames.Message{event}
		}
	}
	f.drop(seq)
	return nil
}

// release lets go of the last message, whose memory is borrowed.
func (f *filter) release() {
	f.reply.ID = nil
	f.reply.Event = nil
	clear(f.pieces[:])
}
