package proxy

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
)

// A requestPump reads the client. It is the only way to the gateway: a message
// gets there through judge or, the first one, through connect.
type requestPump struct {
	*session
	decoder  frames.Decoder
	assembly assembly
	forward  batch
	answers  batch
	request  frames.Request
	event    Event
	refusals int // in a row
}

func (r *requestPump) init(s *session) {
	r.session = s
	r.decoder.Masked = true
	r.assembly.session = s
	r.forward = batch{to: &s.gateway, pool: &s.proxy.buffers}
	r.answers = batch{to: &s.client, pool: &s.proxy.buffers, own: true}
}

func (r *requestPump) consume(in []byte) error {
	r.proxy.fromClients.Add(uint64(len(in)))
	return r.decoder.Decode(in, r.part)
}

func (r *requestPump) flush() {
	r.forward.flush()
	r.answers.flush()
}

func (r *requestPump) part(part *frames.Part) error {
	if part.Op.IsControl() {
		return r.control(part)
	}
	state := r.state.Load()
	if state == awaitingHello {
		r.flush()
		state = r.awaitHello()
	}
	limit := r.proxy.cfg.Limits.MessageBytes
	switch state {
	case closing:
		r.assembly.reset()
		return nil // read on, for the client's close frame
	case awaitingConnect:
		limit = min(limit, strangerMessageBytes)
	}
	if part.Size > int64(limit) {
		e := &ending{ws.StatusMessageTooBig, fmt.Sprintf("message over %d bytes", limit), TooBig}
		r.reportInvalid(TooBig, e.reason, nil)
		return e
	}

	m := r.assembly.whole(part)
	if m == nil {
		r.flush() // adding may wait for memory
		if err := r.assembly.add(part, state == awaitingConnect); err != nil || !part.Last {
			return err
		}
		m = r.assembly.finish()
	}
	var err error
	if state == awaitingConnect {
		err = r.connect(part.Op, m)
	} else {
		err = r.judge(part.Op, m)
	}
	r.assembly.reset()
	r.request, r.event = frames.Request{}, Event{} // they point into borrowed memory
	return err
}

func (r *requestPump) control(part *frames.Part) error {
	switch {
	case part.Op == ws.OpClose:
		r.flush()
		return r.relayClose(&r.client, &r.gateway, part.Payload)
	case !r.proxy.keyMode() || r.state.Load() != awaitingConnect:
		r.forward.addPart(part)
	case part.Op == ws.OpPing: // no key yet, so no gateway either
		r.answers.add(ws.OpPong, true, frames.Message{part.Payload})
	}
	return nil
}

// judge forwards, answers or refuses one whole message.
func (r *requestPump) judge(op ws.OpCode, m frames.Message) error {
	req := &r.request
	if fault := req.Scan(m); fault != "" {
		return r.invalid(authz.Reason(fault), "invalid request frame: "+fault.Message())
	}
	if string(req.Method) == frames.ConnectMethod {
		return r.invalid(SecondConnect, "connect is only valid as the first request")
	}

	a, e := r.access.Load(), &r.event
	e.Kind, e.Outcome, e.Client, e.Method, e.ID = Request, Allow, &a.client, req.Method, req.ID
	e.Decision = a.policy.Decide(a.who, req.Method)
	var refusal *frames.Error
	if d := &e.Decision; !d.Allow && !r.proxy.cfg.Observe {
		e.Outcome, refusal = Deny, frames.Unauthorized(d.Message, d.Missing.String())
	} else if refusal = r.postpone(a, d); refusal != nil {
		e.Outcome = Deny
	} else if !d.Allow {
		e.Outcome = WouldDeny
	}
	r.proxy.observe(e)
	if refusal != nil {
		return r.refuse(refusal)
	}

	r.refusals = 0
	// Nothing stands behind a handler, so observe mode does not open one.
	if handler := r.proxy.cfg.Handlers[string(req.Method)]; handler != nil && e.Decision.Allow {
		r.flush()
		r.answer(r.handle(handler, Call{Client: a.client, Params: req.Params(m)}))
		return nil
	}
	r.inFlight.Add(1)
	r.forward.addMessage(op, m)
	return nil
}

// postpone returns the answer to a request that the rules let through but that
// cannot be served now, and amends the decision. Otherwise it returns nil.
func (r *requestPump) postpone(a *access, d *authz.Decision) *frames.Error {
	var wait time.Duration
	if r.proxy.stopping.Load() && a.who.Role != authz.Node { // a node's requests are answers in flight
		wait = time.Second
		d.Reason, d.Message, d.Rule = Stopping, "methodgate is stopping", "shutdown"
	} else if wait = a.limiter.take(); wait > 0 {
		d.Reason, d.Message, d.Rule = RateLimited, "rate limit exceeded for this key", "key rate"
	} else {
		return nil
	}
	d.Allow = false
	return &frames.Error{Code: frames.Unavailable, Message: d.Message, RetryAfter: wait}
}

func (r *requestPump) invalid(reason authz.Reason, message string) error {
	r.reportInvalid(reason, message, r.request.ID)
	return r.refuse(&frames.Error{Code: frames.InvalidRequest, Message: message})
}

func (r *requestPump) refuse(e *frames.Error) error {
	var room [512]byte
	r.answer(frames.AppendError(room[:0], r.request.ID, e))
	if r.refusals++; r.refusals >= maxRefusals {
		return &ending{code: ws.StatusPolicyViolation, reason: "too many refused requests in a row"}
	}
	return nil
}

func (r *requestPump) answer(text []byte) { r.answers.add(ws.OpText, true, frames.Message{text}) }

// handle runs an extra handler and returns its answer, whatever it does.
func (r *requestPump) handle(handler Handler, call Call) (answer []byte) {
	id, failure := r.request.ID, errors.New("panic") // whose value could hold params
	defer func() {
		if recover() != nil || answer == nil {
			r.proxy.notices.handler.do(func() {
				r.proxy.log.Error("an extra handler failed", "method", string(r.request.Method), "error", failure)
			})
			answer = frames.AppendError(nil, id, &frames.Error{Code: frames.Unavailable, Message: "the method failed"})
		}
	}()
	payload, err := handler(r.ctx, call)
	switch e, isAnswer := errors.AsType[*frames.Error](err); {
	case isAnswer && emptyOrJSON(e.Details):
		return frames.AppendError(nil, id, e)
	case err != nil:
		failure = err
	case emptyOrJSON(payload):
		return frames.AppendResult(nil, id, payload)
	default:
		failure = errors.New("its payload is not JSON")
	}
	return nil
}

func emptyOrJSON(b []byte) bool { return len(b) == 0 || json.Valid(b) && utf8.Valid(b) }

func (s *session) reportInvalid(reason authz.Reason, message string, id frames.ID) {
	client := &Client{Conn: s.id, Addr: s.addr}
	if a := s.access.Load(); a != nil {
		client = &a.client
	}
	s.proxy.observe(&Event{Kind: InvalidFrame, Outcome: Deny, Client: client, ID: id, Decision: authz.Decision{Reason: reason, Message: message}})
}
