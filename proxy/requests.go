package proxy

import (
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/binding"
	"methodgate/proxy/internal/budget"
	"methodgate/proxy/internal/intercept"
	"methodgate/proxy/internal/wsconn"
)

const (
	maxConnectBytes = 64 << 10 // one client message before hello-ok, as at the gateway
	maxRefusals     = 1000     // in a row
)

// requestRules are what all requestPumps of a proxy go by, besides a grant.
type requestRules struct {
	handlers map[string]Handler
	maxBytes int
	observe  bool
	stopping atomic.Bool
}

// A requestPump reads the client. It is the only way to the gateway: a message
// gets there through judge or, the first one, through the handshake.
type requestPump struct {
	session  *session
	rules    *requestRules
	decoder  frames.Decoder
	assembly budget.Assembly
	forward  wsconn.Batch
	answers  wsconn.Batch
	request  frames.Request
	event    Event
	refusals int // in a row
}

func (r *requestPump) Consume(in []byte) error {
	r.session.report.fromClients.Add(uint64(len(in)))
	return r.decoder.Decode(in, r.part)
}

func (r *requestPump) Flush() {
	r.forward.Flush()
	r.answers.Flush()
}

func (r *requestPump) part(part *frames.Part) error {
	if part.Op.IsControl() {
		return r.control(part)
	}
	state, limit := r.session.state.Load(), r.rules.maxBytes
	if state == awaitingHello {
		state = r.awaitHello()
	}
	switch state {
	case closing:
		r.assembly.Reset()
		return nil // read on, for the client's close frame
	case awaitingConnect:
		limit = min(limit, maxConnectBytes)
	}
	if part.Size > int64(limit) {
		e := &ending{ws.StatusMessageTooBig, fmt.Sprintf("message over %d bytes", limit), TooBig}
		r.session.reportInvalid(TooBig, e.message, nil)
		return e
	}

	m, err := r.assembly.Whole(part), error(nil)
	if m == nil {
		r.Flush() // adding may wait for memory
		if m, err = r.session.assemble(&r.assembly, part, budget.Strangers); m == nil {
			return err
		}
		r.assembly.StopClock()
	}
	if state == awaitingConnect {
		err = r.connect(part.Op, m)
	} else {
		err = r.judge(part.Op, m)
	}
	r.assembly.Reset()
	r.request, r.event = frames.Request{}, Event{} // they point into borrowed memory
	return err
}

// assemble adds a part to a message, and returns that once it is whole. account
// is who is charged for it before the session has signed in.
func (s *session) assemble(message *budget.Assembly, part *frames.Part, account string) (frames.Message, error) {
	if a := s.access.Load(); a != nil {
		account = a.client.KeyName()
	}
	m, err := message.Add(part, account)
	if err != nil {
		return nil, evicted(err)
	}
	return m, nil
}

// awaitHello holds the client's later messages back, and returns the new state.
func (r *requestPump) awaitHello() state {
	r.Flush()
	if h := r.session.handshake.Load(); h != nil {
		select {
		case <-h.answered:
		case <-r.session.Done():
		}
	}
	// The handshake is dropped only after the state has moved on.
	return r.session.state.Load()
}

func (r *requestPump) control(part *frames.Part) error {
	s := r.session
	switch {
	case part.Op == ws.OpClose:
		r.Flush()
		return s.relayClose(&s.client, &s.gateway, part.Payload)
	case s.pumps.Load() > 1:
		r.forward.Add(part.Op, frames.Message{part.Payload})
	case part.Op == ws.OpPing: // there is no gateway yet
		r.answers.Add(ws.OpPong, frames.Message{part.Payload})
	}
	return nil
}

func (r *requestPump) connect(op ws.OpCode, m frames.Message) error {
	h := r.session.handshake.Load()
	if h == nil {
		return nil // the session has just ended
	}
	r.Flush() // the handshake may dial
	forward, err := h.connect(&r.request, m)
	if forward {
		r.forward.AddMessage(op, m, &r.assembly)
	}
	return err
}

// judge forwards, answers or refuses one whole message.
func (r *requestPump) judge(op ws.OpCode, m frames.Message) error {
	s, req := r.session, &r.request
	var fault frames.Fault
	if op == ws.OpText {
		fault = req.ScanText(m)
	} else {
		fault = req.Scan(m)
	}
	if fault != "" {
		return r.invalid(authz.Reason(fault), "invalid request frame: "+fault.Message())
	}
	if string(req.Method) == frames.ConnectMethod {
		return r.invalid(SecondConnect, "connect is only valid as the first request")
	}

	a, e := s.access.Load(), &r.event
	e.Kind, e.Outcome, e.Client, e.Method, e.ID = Request, Allow, &a.client, req.Method, req.ID
	e.Decision = a.Decide(req.Method)
	d := &e.Decision
	if !d.Allow && !r.rules.observe {
		return r.deny(frames.Unauthorized(d.Message, d.Missing.String()))
	}
	handler := r.rules.handlers[string(req.Method)]
	if !d.Allow {
		e.Outcome, handler = WouldDeny, nil // nothing stands behind a handler, so observe mode does not open one
	}
	if s.bound != nil {
		return r.judgeBound(op, m, a, handler)
	}
	if refusal := r.notNow(a); refusal != nil {
		return r.deny(refusal)
	}
	r.serve(op, m, handler)
	return nil
}

// judgeBound goes on from judge, for a key that is bound to an agent.
func (r *requestPump) judgeBound(op ws.OpCode, m frames.Message, a *access, handler Handler) error {
	bound, d := r.session.bound, &r.event.Decision
	var checked intercept.Request
	if string(r.request.Method) != authz.WhoAmI {
		var wrong *binding.Refusal
		if checked, wrong = bound.Check(&r.request, m); wrong != nil {
			d.Reason, d.Message, d.Rule = authz.OutsideAgent, wrong.Error(), "key agent"
			return r.deny(frames.Unauthorized(d.Message, ""))
		}
		if !bound.HasRoom(checked) {
			d.Reason, d.Message, d.Rule = TooManyOpen, "too many requests await an answer", "key agent"
			return r.deny(unavailable(d.Message))
		}
	}
	if refusal := r.notNow(a); refusal != nil {
		return r.deny(refusal)
	}
	if handler == nil {
		m = bound.Open(checked)
	}
	r.serve(op, m, handler)
	return nil
}

// notNow returns the answer to a request that the rules let through but that
// cannot be served now, and amends the decision. Otherwise it returns nil.
func (r *requestPump) notNow(a *access) *frames.Error {
	d, wait := &r.event.Decision, time.Second
	if r.rules.stopping.Load() && a.Who.Role != authz.Node { // a node's requests are answers in flight
		d.Reason, d.Message, d.Rule = Stopping, "methodgate is stopping", "shutdown"
	} else if wait = a.Spend(); wait > 0 {
		d.Reason, d.Message, d.Rule = RateLimited, "rate limit exceeded for this key", "key rate"
	} else {
		return nil
	}
	return &frames.Error{Code: frames.Unavailable, Message: d.Message, RetryAfter: wait}
}

// serve records a request that passes, and sends it to its handler or the gateway.
func (r *requestPump) serve(op ws.OpCode, m frames.Message, handler Handler) {
	s, req := r.session, &r.request
	s.report.observe(&r.event)
	r.refusals = 0
	if handler == nil {
		s.pending.Sent(req.Method, r.event.Decision.Method != "")
		r.forward.AddMessage(op, m, &r.assembly)
		return
	}
	r.Flush()
	answer, err := handler.answer(s.ctx, req.ID, Call{Client: *r.event.Client, Params: req.Params(m)})
	if err != nil {
		s.report.advise(nowAndThen, slog.LevelError, "an extra handler failed", slog.String("method", string(req.Method)), slog.Any("error", err))
	}
	r.answers.Add(ws.OpText, frames.Message{answer})
}

func (r *requestPump) deny(refusal *frames.Error) error {
	r.event.Outcome, r.event.Decision.Allow = Deny, false
	r.session.report.observe(&r.event)
	return r.refuse(refusal)
}

func (r *requestPump) invalid(reason authz.Reason, message string) error {
	r.session.reportInvalid(reason, message, r.request.ID)
	return r.refuse(&frames.Error{Code: frames.InvalidRequest, Message: message})
}

func (r *requestPump) refuse(e *frames.Error) error {
	var room [512]byte
	r.answers.Add(ws.OpText, frames.Message{frames.AppendError(room[:0], r.request.ID, e)})
	if r.refusals++; r.refusals >= maxRefusals {
		return &ending{ws.StatusPolicyViolation, "too many refused requests in a row", TooManyRefusals}
	}
	return nil
}

func (s *session) reportInvalid(reason authz.Reason, message string, id frames.ID) {
	s.report.observe(&Event{Kind: InvalidFrame, Outcome: Deny, Client: s.who(), ID: id, Decision: authz.Decision{Reason: reason, Message: message}})
}
