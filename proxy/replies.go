package proxy

import (
	"github.com/gobwas/ws"

	"methodgate/frames"
)

// A replyPump reads the gateway. It streams messages to the client as they
// come, and holds one whole only during the handshake or to filter events.
type replyPump struct {
	*session
	decoder  frames.Decoder
	assembly assembly
	forward  batch
	filter   *eventFilter // once the connection has needed one

	greeted   bool  // the answer to connect has been seen
	streaming bool  // the current message is not being held
	final     bool  // it looks like the last answer to a request
	answered  int32 // such answers in the batch
}

func (r *replyPump) init(s *session) {
	r.session = s
	r.assembly.session = s
	r.forward = batch{to: &s.client, pool: &s.proxy.buffers}
}

func (r *replyPump) consume(in []byte) error {
	r.proxy.fromGateway.Add(uint64(len(in)))
	return r.decoder.Decode(in, r.part)
}

func (r *replyPump) flush() {
	r.forward.flush()
	if r.answered > 0 {
		if left := r.inFlight.Add(-r.answered); left < 0 {
			r.inFlight.Add(-left) // a request got more answers than it seemed to be owed
		}
		r.answered = 0
	}
}

func (r *replyPump) part(part *frames.Part) error {
	if part.Op == ws.OpClose {
		r.flush()
		return r.relayClose(&r.gateway, &r.client, part.Payload)
	}
	if part.Op.IsControl() {
		r.forward.addPart(part)
		return nil
	}
	if part.First {
		r.streaming = r.greeted && !r.filtering()
		r.final = r.greeted && frames.LooksFinal(part.Payload)
	}
	var err error
	if r.streaming {
		r.forward.addPart(part)
	} else {
		err = r.hold(part)
	}
	if part.Last && r.final {
		r.answered++
	}
	return err
}

// hold gathers a message, and handles it once it is whole.
func (r *replyPump) hold(part *frames.Part) error {
	if part.Size > int64(r.proxy.budget.largest) {
		return &ending{ws.StatusMessageTooBig, "gateway message too large to inspect", TooBig}
	}
	m := r.assembly.whole(part)
	if m == nil {
		if r.assembly.mayWait(part) {
			r.flush()
		}
		if err := r.assembly.add(part, false); err != nil || !part.Last {
			return err
		}
		// The clock keeps running: a client that does not take the message
		// holds memory just as one that does not send it.
		m = r.assembly.message()
	}
	defer r.assembly.reset()
	if !r.greeted {
		return r.greeting(part.Op, m)
	}
	if m = r.filter.apply(m, r.access.Load().who.Key); m != nil {
		r.forward.addMessage(part.Op, m)
	}
	r.filter.forget()
	return nil
}

// filtering reports whether the next message must go through the event filter.
func (r *replyPump) filtering() bool {
	a := r.access.Load()
	wanted := a != nil && a.who.Key != nil && a.who.Key.FiltersEvents()
	if wanted && r.filter == nil {
		r.filter = new(eventFilter)
	}
	// Numbers stay shifted even if the key's filter has since been removed.
	return wanted || r.filter != nil && r.filter.dropped > 0
}
