// Package intercept changes the messages of a connection whose key sees less
// than its gateway sends: hello-ok, filtered events, and all that a key which is
// bound to an agent sends and gets. Other connections never come here.
package intercept

import (
	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/binding"
)

// An Interceptor is one connection's. The goroutine that reads the gateway calls
// Reply, and the one that reads the client calls Check and Open.
//
// It renumbers the events that pass, so that a client sees a gap only where the
// gateway left one.
type Interceptor struct {
	dropped uint64 // numbered events
	reply   frames.Reply
	pieces  [4][]byte

	*bound // nil unless the key is bound to an agent
}

// New returns the interceptor for a key's connection.
func New(key *authz.Key) *Interceptor {
	if key.Agent == "" {
		return &Interceptor{}
	}
	return &Interceptor{bound: &bound{agent: binding.New(key.Agent, key.Device), open: map[string]call{}}}
}

// Shifted reports whether events have been dropped, so that later ones need new
// numbers even if the key's filter has since been removed.
func (i *Interceptor) Shifted() bool { return i != nil && i.dropped > 0 }

// Reply returns what to send in place of m, or nil. What it cannot read, it
// drops. The result lasts until Release.
func (i *Interceptor) Reply(m frames.Message, key *authz.Key) frames.Message {
	r := &i.reply
	switch {
	case !r.Scan(m):
		return nil
	case r.ID != nil && i.bound != nil:
		return i.answer(r.ID, m)
	case r.ID != nil:
		return m
	case !key.Hears(r.Event):
		m = nil
	case i.bound != nil:
		if m = i.event(r.Event, m); m != nil && !r.Scan(m) { // the number has moved
			m = nil
		}
	}
	if m == nil && r.Seq != 0 {
		i.dropped++
	}
	if m == nil || i.dropped == 0 || r.Seq <= i.dropped {
		return m
	}
	return r.Renumber(i.pieces[:0], m, r.Seq-i.dropped)
}

// Release lets go of the last message, whose memory is borrowed.
func (i *Interceptor) Release() {
	i.reply.ID, i.reply.Event = nil, nil
	clear(i.pieces[:])
}
