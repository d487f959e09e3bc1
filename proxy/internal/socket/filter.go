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
	lastSeq  uint64    // of a person's own socket
	reply    frames.Reply
	pieces   [4][]byte
}

// apply returns what to send in place of a message, or nil. What it cannot read, it
// drops. The result lasts until release.
func (f *filter) apply(message frames.Message, caller *authn.Caller) frames.Message {
	reply := &f.reply
	if !reply.Scan(message) {
		return nil
	}
	if reply.ID != nil {
		if f.confined != nil {
			return f.confined.answer(caller.Confinement, reply.ID, message)
		}
		return message
	}
	if f.confined != nil && f.confined.person != nil {
		f.toOutbox(message, f.confined.person)
		return nil
	}
	numbered := reply.Seq != 0
	message = f.event(message, caller)
	if message == nil {
		if numbered {
			f.dropped++
		}
		return nil
	}
	if f.dropped == 0 || reply.Seq <= f.dropped {
		return message
	}
	return reply.Renumber(f.pieces[:0], message, reply.Seq-f.dropped)
}

// event returns an event as the client may see it, with f.reply describing it, or nil.
func (f *filter) event(message frames.Message, caller *authn.Caller) frames.Message {
	if !caller.Who.Key.Hears(f.reply.Event) {
		return nil
	}
	if f.confined == nil {
		return message
	}
	message = frames.Message{f.confined.event(caller.Confinement, f.reply.Event, rawjson.Pieces(message).Join().Object())}
	if message[0] == nil || !f.reply.Scan(message) { // its number has moved
		return nil
	}
	return message
}

// toOutbox hands a person's event over, to be numbered with those of the feed.
func (f *filter) toOutbox(message frames.Message, to *person) {
	if seq := f.reply.Seq; seq != 0 {
		if f.lastSeq != 0 && seq != f.lastSeq+1 {
			to.Missed()
		}
		f.lastSeq = seq
	}
	to.hearOwn(f.reply.Event, rawjson.Pieces(message).Join().Object())
}

// release lets go of the last message, whose memory is borrowed.
func (f *filter) release() {
	f.reply.ID = nil
	f.reply.Event = nil
	clear(f.pieces[:])
}
