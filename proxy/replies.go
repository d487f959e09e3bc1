package proxy

import (
	"cmp"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/proxy/internal/budget"
	"methodgate/proxy/internal/intercept"
	"methodgate/proxy/internal/wsconn"
)

// A replyPump reads the gateway. It streams messages to the client as they come,
// and holds one whole only during the handshake or for an interceptor.
type replyPump struct {
	session     *session
	decoder     frames.Decoder
	assembly    budget.Assembly
	forward     wsconn.Batch
	interceptor *intercept.Interceptor // once the connection has needed one

	answered  bool // the answer to connect has been seen
	streaming bool // the current message is not being held
}

func (r *replyPump) Consume(in []byte) error {
	r.session.report.fromGateway.Add(uint64(len(in)))
	return r.decoder.Decode(in, r.part)
}

func (r *replyPump) Flush() {
	r.forward.Flush()
	r.session.pending.Delivered()
}

func (r *replyPump) part(part *frames.Part) error {
	s := r.session
	if part.Op == ws.OpClose {
		r.Flush()
		return s.relayClose(&s.gateway, &s.client, part.Payload)
	}
	if part.Op.IsControl() {
		r.forward.Add(part.Op, frames.Message{part.Payload})
		return nil
	}
	if part.First {
		r.streaming = r.answered && !r.intercepting()
	}
	if r.answered {
		s.pending.Scan(part.Payload, part.First, part.Last)
	}
	if !r.streaming {
		return r.hold(part)
	}
	r.forward.Stream(part)
	return nil
}

// intercepting reports whether the next message must go through the interceptor.
func (r *replyPump) intercepting() bool {
	key := r.key()
	if key == nil || !key.FiltersEvents() {
		return r.interceptor.Shifted()
	}
	if r.interceptor == nil {
		r.interceptor = cmp.Or(r.session.bound, intercept.New(key))
	}
	return true
}

func (r *replyPump) key() *authz.Key {
	if a := r.session.access.Load(); a != nil {
		return a.Who.Key
	}
	return nil
}

// hold gathers a message, and handles it once it is whole. Its clock runs on while
// it is written: a client that does not take it holds memory too.
func (r *replyPump) hold(part *frames.Part) error {
	if part.Size > int64(r.assembly.Budget.Largest()) {
		return &ending{ws.StatusMessageTooBig, "gateway message too large to inspect", TooBig}
	}
	m, err := r.assembly.Whole(part), error(nil)
	if m == nil {
		if budget.MayWait(part) {
			r.forward.Flush()
		}
		if m, err = r.session.assemble(&r.assembly, part, ""); m == nil {
			return err
		}
	}
	defer r.assembly.Reset()
	if !r.answered {
		return r.handshake(part.Op, m)
	}
	if m = r.interceptor.Reply(m, r.key()); m != nil {
		r.forward.AddMessage(part.Op, m, &r.assembly)
	}
	r.interceptor.Release()
	return nil
}

func (r *replyPump) handshake(op ws.OpCode, m frames.Message) (err error) {
	h := r.session.handshake.Load()
	if h == nil {
		return nil // the session has ended
	}
	r.forward.Flush() // the handshake may write to the client itself
	if m, r.answered, err = h.reply(m); m != nil && err == nil {
		r.forward.AddMessage(op, m, &r.assembly)
	}
	if r.answered {
		r.forward.Flush()
		h.finish()
	}
	return err
}
