package proxy

import (
	"methodgate/authz"
	"methodgate/frames"
)

// An eventFilter drops the events that a key does not hear, and renumbers the
// rest so that a client sees a gap only where the gateway left one.
type eventFilter struct {
	dropped uint64 // numbered events
	reply   frames.Reply
	pieces  [4][]byte
}

// apply returns what to send in place of m, or nil. What it cannot read, it drops.
func (f *eventFilter) apply(m frames.Message, key *authz.Key) frames.Message {
	switch {
	case !f.reply.Scan(m):
		return nil
	case f.reply.ID != nil:
		return m
	case !key.Hears(f.reply.Event):
		if f.reply.Seq != 0 {
			f.dropped++
		}
		return nil
	case f.dropped == 0 || f.reply.Seq <= f.dropped:
		return m
	}
	return f.reply.Renumber(f.pieces[:0], m, f.reply.Seq-f.dropped)
}

// forget lets go of the message, whose memory is borrowed.
func (f *eventFilter) forget() {
	f.reply.ID, f.reply.Event = nil, nil
	clear(f.pieces[:])
}
