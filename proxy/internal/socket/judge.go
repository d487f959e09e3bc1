package socket

import (
	"errors"
	"log/slog"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/proxy/internal/report"
)

const maxRefusals = 1000 // in a row

// A denial is why a request that the policy allows is refused all the same.
type denial struct {
	reason  authz.Reason
	message string // for the record
	rule    string
	answer  *frames.Error

	chatEvent rawjson.Object // if set, the payload of one that follows the answer; only for a person
}

func forbid(reason authz.Reason, message, rule string) *denial {
	return &denial{reason: reason, message: message, rule: rule, answer: frames.Unauthorized(message, "")}
}

func postpone(reason authz.Reason, message, rule string, wait time.Duration) *denial {
	answer := &frames.Error{Code: frames.Unavailable, Message: message, RetryAfter: wait}
	return &denial{reason: reason, message: message, rule: rule, answer: answer}
}

// judge forwards, answers or refuses one whole message.
func (p *requestPump) judge(op ws.OpCode, message frames.Message) error {
	if fault := p.scan(op, message); fault != "" {
		return p.invalid(authz.Reason(fault), "invalid request frame: "+fault.Message())
	}
	method := p.request.Method
	if string(method) == frames.ConnectMethod {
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
	if event.Outcome == report.Deny {
		p.conn.report.Record(event)
		return p.refuse(frames.Unauthorized(event.Decision.Message, event.Decision.Missing.String()))
	}

	// Nothing stands behind a handler, so observe mode does not open one.
	var handler Handler
	if event.Decision.Allow {
		handler = config.Handlers[string(method)]
	}
	out, denied := p.admit(access, message, handler != nil)
	if denied != nil {
		return p.deny(denied)
	}
	p.conn.report.Record(event)
	p.refusals = 0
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

// admit takes an allowed request through the steps after the policy: the caller's
// confinement, and its rate. It returns the message for the gateway, unless the
// request is handled here.
func (p *requestPump) admit(access *access, message frames.Message, handled bool) (frames.Message, *denial) {
	confined := p.conn.confined
	if confined == nil || string(p.request.Method) == authz.WhoAmI {
		return message, p.throttle(access)
	}
	request, denied := confined.check(access.Confinement, &p.request, message)
	if denied != nil {
		return nil, denied
	}
	if denied := p.throttle(access); denied != nil || handled {
		return nil, denied
	}
	for _, sessionKey := range request.Narrow {
		if denied := p.checkSession(access, sessionKey); denied != nil {
			return nil, denied
		}
	}
	if denied := p.checkBudget(access, &request); denied != nil {
		return nil, denied
	}
	return confined.open(request), nil
}

// checkSession refuses a session that is wider than its agent. The client's later
// requests wait meanwhile, and so keep their order.
func (p *requestPump) checkSession(access *access, sessionKey string) *denial {
	p.Flush()
	err := access.CheckSession(p.conn.ctx, p.conn.server.config.Gateway, sessionKey)
	if widened, ok := errors.AsType[*confine.Widened](err); ok {
		return forbid(report.WidenedSession, widened.Error(), agentRule)
	}
	if err != nil {
		if p.conn.ctx.Err() == nil {
			p.conn.report.SessionUnchecked(err)
		}
		return postpone(report.GatewayDown, report.CannotCheckSession, agentRule, time.Second)
	}
	return nil
}

// throttle refuses a request that cannot be served now.
func (p *requestPump) throttle(access *access) *denial {
	if p.conn.server.Stopping() && access.Who.Role != authz.Node { // a node's requests are answers in flight
		return postpone(report.Stopping, "methodgate is stopping", "shutdown", time.Second)
	}
	if wait := access.Throttle(); wait > 0 {
		return postpone(report.RateLimited, "rate limit exceeded for this key", "key rate", wait)
	}
	return nil
}

// handle answers a request in the gateway's place.
func (p *requestPump) handle(handler Handler, message frames.Message) {
	p.Flush()
	call := Call{Client: *p.event.Client, Params: p.request.Params(message)}
	answer, err := handler.answer(p.conn.ctx, p.request.ID, call)
	if err != nil {
		p.conn.report.Advise(time.Minute, slog.LevelError, "an extra handler failed",
			slog.String("method", string(p.request.Method)), slog.Any("error", err))
	}
	p.answers.Add(ws.OpText, frames.Message{answer})
}

func (p *requestPump) deny(denied *denial) error {
	p.event.Outcome = report.Deny
	decision := &p.event.Decision
	decision.Allow = false
	decision.Reason = denied.reason
	decision.Message = denied.message
	decision.Rule = denied.rule
	p.conn.report.Record(&p.event)
	err := p.refuse(denied.answer)
	if denied.chatEvent != nil {
		p.Flush()
		p.conn.person.tell("chat", denied.chatEvent)
	}
	return err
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
