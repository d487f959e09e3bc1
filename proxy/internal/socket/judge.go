package socket

import (
	"log/slog"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/admit"
	"methodgate/internal/confine"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream/protocol"
)

const maxRefusals = 1000 // in a row

// judge forwards, answers or refuses one whole message.
func (p *requestPump) judge(op ws.OpCode, message frames.Message) error {
	if fault := p.scan(op, message); fault != "" {
		return p.invalid(authz.Reason(fault), "invalid request frame: "+fault.Message())
	}
	method := p.request.Method
	if string(method) == protocol.ConnectMethod {
		return p.invalid(report.SecondConnect, "connect is only valid as the first request")
	}

	config := &p.conn.server.config
	access := p.conn.access.Load()
	event := &p.event
	event.Kind = report.Request
	event.Client = &access.client
	event.Method = method
	event.ID = p.request.ID
	event.Decision = access.Decide(method)
	event.Outcome = config.Auth.Outcome(event.Decision.Allow)
	if event.Decision.Reason == authz.OthersNotes {
		return p.deny(refusal.Of(event.Decision), message)
	}
	if event.Outcome == report.Deny && access.InBrowser && access.Confinement != nil {
		handler := p.standIn()
		if handler == nil {
			return p.refuse(onlyTheOwner())
		}
		if refused := config.Gate.Count(access.Caller); refused != nil {
			return p.refuse(spell(refused))
		}
		p.handle(handler, message)
		return nil
	}
	if event.Outcome == report.Deny {
		p.conn.report.Record(event)
		return p.refuse(spell(refusal.Of(event.Decision)))
	}

	if key := access.Who.Key; key != nil && key.HasParams(method) {
		if decision := key.DecideParams(method, p.request.Params(message)); !decision.Allow {
			return p.deny(refusal.Of(decision), message)
		}
	}

	// Nothing stands behind a handler, so observe mode does not open one.
	var handler Handler
	if event.Decision.Allow {
		handler = config.Handlers[string(method)]
	}
	out, refused := p.admit(access, message, handler != nil)
	if refused != nil {
		return p.deny(refused, message)
	}
	p.refusals = 0
	if out == nil && handler == nil { // it waits, and is recorded when its turn comes
		return nil
	}
	p.conn.report.Record(event)
	if handler != nil {
		p.handle(handler, message)
		return nil
	}
	p.conn.pending.Sent(method, event.Decision.Method != "")
	p.forward.AddMessage(op, out, &p.assembly)
	return nil
}

func (p *requestPump) scan(op ws.OpCode, message frames.Message) frames.Fault {
	if op == ws.OpText { // whose UTF-8 the decoder has checked
		return p.request.ScanText(message)
	}
	return p.request.Scan(message)
}

// admit takes an allowed request to the gate, and returns the message for the gateway.
func (p *requestPump) admit(access *access, message frames.Message, local bool) (frames.Message, *refusal.Refusal) {
	gate := p.conn.server.config.Gate
	confined := p.conn.confined
	if confined == nil {
		return message, gate.Count(access.Caller)
	}
	if !confined.hasRoom(p.request.ID) {
		return nil, refusal.Postpone(report.TooManyOpen, "too many requests await an answer").By(confine.Rule)
	}
	envelope := rawjson.Pieces(message).Join().Object()
	pass, refused := gate.Admit(access.Caller, &admit.Call{
		Method:       p.request.Method,
		Params:       envelope.Get("params"),
		Heard:        confined.hasHeard,
		Local:        local,
		BeforeAsking: p.Flush, // the client's later requests wait meanwhile, and so keep their order
	})
	if refused != nil || local {
		return nil, refused
	}
	if pass.Method == nil { // whoami, whose handler the owner has taken away
		return nil, refusal.Forbid(authz.OutsideAgent, "method is not available to a key that is bound to an agent").By(confine.Rule)
	}
	if pass.Noted != nil {
		p.event.Refuse(report.WouldDeny, pass.Noted)
	}
	if confined.line.takes(pass) {
		p.forward.Flush()
		p.conn.wait(pass, envelope, p.event)
		return nil, nil
	}
	if refused := gate.Clear(p.conn.ctx, pass, p.conn.Caller); refused != nil {
		return nil, refused
	}
	return confined.open(p.request.ID, envelope, pass), nil
}

// handle answers a request in the gateway's place.
func (p *requestPump) handle(handler Handler, message frames.Message) {
	p.Flush()
	call := Call{Caller: p.conn.Caller(), Client: *p.event.Client, Params: p.request.Params(message)}
	answer, err := handler.answer(p.conn.ctx, p.request.ID, call, p.conn.report)
	if err != nil {
		p.conn.report.Advise(time.Minute, slog.LevelError, "an extra handler failed",
			slog.String("method", string(p.request.Method)), slog.Any("error", err))
	}
	p.answers.Add(ws.OpText, frames.Message{answer})
}

func (p *requestPump) deny(refused *refusal.Refusal, message frames.Message) error {
	p.event.Refuse(report.Deny, refused)
	p.conn.report.Record(&p.event)
	err := p.refuse(spell(refused))
	if refused.ForPerson {
		p.Flush()
		confined := p.conn.confined
		method := targets.Lookup(p.request.Method)
		checked, _ := p.conn.Caller().Confinement.Request(method, p.request.Params(message), confined.hasHeard) // it has passed once
		p.conn.tellInChat(checked, refused)
	}
	return err
}

// spell returns a refusal as the gateway's clients expect it.
func spell(refused *refusal.Refusal) *frames.Error {
	if !refused.Renews.IsZero() {
		details := `{"code":"BUDGET_SPENT","renewsAt":"` + refused.Renews.UTC().Format(time.RFC3339) + `"}`
		return &frames.Error{Code: frames.Forbidden, Message: refused.Message, Details: []byte(details)}
	}
	if refused.ForPerson {
		return &frames.Error{Code: frames.Forbidden, Message: refused.Message}
	}
	switch refused.Kind {
	case refusal.Forbidden, refusal.Unauthenticated:
		return frames.Unauthorized(refused.Message, refused.Missing.String())
	case refusal.TooMany, refusal.Unavailable, refusal.BadGateway:
		return &frames.Error{Code: frames.Unavailable, Message: refused.Message, RetryAfter: refused.Wait}
	case refusal.Invalid, refusal.NotFound, refusal.TooSlow, refusal.TooLarge, refusal.WrongVersion:
	}
	return invalidRequest(refused.Message)
}

func (p *requestPump) invalid(reason authz.Reason, message string) error {
	p.conn.recordInvalid(reason, message, p.request.ID)
	return p.refuse(invalidRequest(message))
}

func (p *requestPump) refuse(failure *frames.Error) error {
	var room [512]byte
	p.answers.Add(ws.OpText, frames.Message{frames.AppendError(room[:0], p.request.ID, failure)})
	p.refusals++
	if p.refusals >= maxRefusals {
		const message = "too many refused requests in a row"
		return &ending{code: ws.StatusPolicyViolation, message: message, reason: report.TooManyRefusals}
	}
	return nil
}

func (c *connection) recordInvalid(reason authz.Reason, message string, id frames.ID) {
	c.report.Record(&report.Event{
		Kind:     report.InvalidFrame,
		Outcome:  report.Deny,
		Client:   c.who(),
		ID:       id,
		Decision: authz.Decision{Reason: reason, Message: message},
	})
}
