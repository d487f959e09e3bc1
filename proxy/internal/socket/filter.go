package socket

import (
	"methodgate/frames"
	"methodgate/internal/rawjson"
	"methodgate/proxy/internal/authn"
)

// A filter changes the messages of a connection whose key sees less than the gateway
// sends. Other connections have none. It belongs to the goroutine that reads the gateway.
//
// It renumbers the events that pass, so that a client sees a gap only where the
// gateway left one.
type filter struct {
	confined *confined // nil unless the caller has a confinement
	dropped  uint64    // numbered events
	lastSeq  int64     // on a person's own socket
	reply    frames.Reply
	pieces   [4][]byte
}

// apply returns what to send in place of a message, or nil. What it cannot read, it
// drops. The result lasts until release.
func (f *filter) apply(message frames.Message, caller *authn.Caller) frames.Message {
	if f.confined != nil {
		return f.confine(rawjson.Pieces(message).Join().Object(), caller)
	}
	reply := &f.reply
	switch {
	case !reply.Scan(message):
		return nil
	case reply.ID == nil && !caller.Who.Key.Hears(reply.Event):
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
func (f *filter) confine(envelope rawjson.Object, caller *authn.Caller) frames.Message {
	kind := envelope.Get("type").Unquoted()
	if string(kind) == "res" {
		return f.confined.answer(caller.Confinement, envelope)
	}
	if string(kind) != "event" {
		return nil
	}
	name := envelope.Get("event").Unquoted()
	seq := max(envelope.Get("seq").Int(), 0)
	if person := f.confined.person; person != nil { // whose outbox numbers it with those of the feed
		if seq != 0 && f.lastSeq != 0 && seq != f.lastSeq+1 {
			person.Missed()
		}
		f.lastSeq = max(f.lastSeq, seq)
		person.hearOwn(name, envelope)
		return nil
	}
	if uint64(seq) > f.dropped {
		envelope = envelope.With("seq", rawjson.Int(seq-int64(f.dropped)))
	}
	if caller.Who.Key.Hears(name) {
		if event := f.confined.event(caller.Confinement, name, envelope); event != nil {
			return frames.Message{event}
		}
	}
	f.drop(uint64(seq))
	return nil
}

// release lets go of the last message, whose memory is borrowed.
func (f *filter) release() {
	f.reply.ID = nil
	f.reply.Event = nil
	clear(f.pieces[:])
}
