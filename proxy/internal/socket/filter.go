package socket

import (
	"methodgate/authz"
	"methodgate/frames"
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
func (f *filter) apply(message frames.Message, key *authz.Key) frames.Message {
	reply := &f.reply
	if !reply.Scan(message) {
		return nil
	}
	if reply.ID != nil {
		if f.confined != nil {
			return f.confined.answer(reply.ID, message)
		}
		return message
	}
	numbered := reply.Seq != 0
	message = f.event(message, key)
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
func (f *filter) event(message frames.Message, key *authz.Key) frames.Message {
	if !key.Hears(f.reply.Event) {
		return nil
	}
	if f.confined == nil {
		return message
	}
	message = f.confined.event(f.reply.Event, message)
	if message == nil || !f.reply.Scan(message) { // its number has moved
		return nil
	}
	return message
}

// release lets go of the last message, whose memory is borrowed.
func (f *filter) release() {
	f.reply.ID = nil
	f.reply.Event = nil
	clear(f.pieces[:])
}
