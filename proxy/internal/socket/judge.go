package socket

import (
	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/admit"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
	"methodgate/internal/upstream/protocol"
	"methodgate/proxy/internal/pending"
)

// judge is the job that the sidecar exists for: it scans one whole message, asks the gate, and
// forwards the message or answers it.
func (p *requestPump) judge(op ws.OpCode, message frames.Message) error {
	if reason, problem := p.scan(op, message); reason != "" {
		return p.refuseInvalid(reason, problem)
	}
	decision := p.conn.server.config.Gate.Admit(p.conn.ctx, p.decode(message))
	switch decision.Action {
	case admit.Refuse:
		return p.refuse(&decision)
	case admit.Forward:
		p.send(op, p.request.ID, message, &decision)
	case admit.Rewrite:
		id, rewritten := p.conn.confined.open(p.request.ID, p.envelope, decision.Plan)
		p.send(op, id, rewritten, &decision)
	case admit.Answer:
		p.answer(p.conn.server.config.Handlers)
	case admit.Stub:
		p.answer(p.conn.server.config.Stubs)
	case admit.Reply:
		p.answers.Add(ws.OpText, frames.Message{p.conn.encodeReply(p.request.ID, decision.Plan)})
	case admit.Wait:
		p.await(decision.Ticket)
	}
	p.refusals = 0
	return nil
}

// scan returns why a message is no request that an open connection may send, or "".
func (p *requestPump) scan(op ws.OpCode, message frames.Message) (reason authz.Reason, problem string) {
	var fault frames.Fault
	if op == ws.OpText { // whose UTF-8 the decoder has checked
		fault = p.request.ScanText(message)
	} else {
		fault = p.request.Scan(message)
	}
	switch {
	case fault != "":
		return authz.Reason(fault), "invalid request frame: " + fault.Message()
	case string(p.request.Method) == protocol.ConnectMethod:
		return report.SecondConnect, "connect is only valid as the first request"
	}
	return "", ""
}

// decode describes the message that has been scanned to the gate.
func (p *requestPump) decode(message frames.Message) *admit.Request {
	config := &p.conn.server.config
	access := p.conn.access.Load()
	method := p.request.Method
	p.message = message
	p.event.Kind = report.Request
	p.event.Client = &access.client
	p.event.Method = method
	p.event.ID = p.request.ID

	asked := &p.asked
	asked.Caller = access.Caller
	asked.Event = &p.event
	asked.Method = method
	asked.HasHandler = config.Handlers[string(method)] != nil
	if access.Who.Key != nil {
		p.decodeForKey(asked)
	}
	return asked
}

func (p *requestPump) decodeForKey(asked *admit.Request) {
	conn := p.conn
	if asked.Params == nil {
		asked.Params = p.params
		asked.Current = conn.Caller
	}
	if conn.confined == nil {
		return
	}
	if asked.Connection == nil {
		hasRoom := func() bool { return conn.confined.hasRoom(p.request.ID) }
		asked.Connection = &admit.Connection{KnowsRun: conn.confined.knowsRun, HasRoom: hasRoom, Flush: p.Flush}
	}
	asked.Size = p.message.Len()
	asked.HasStub = conn.server.config.Stubs[string(asked.Method)] != nil
}

// params returns those of the message that is being judged.
func (p *requestPump) params() rawjson.Value {
	if p.conn.confined == nil {
		return p.request.Params(p.message)
	}
	if p.envelope == nil { // which a rewritten request needs too
		p.envelope = rawjson.Pieces(p.message).Join().Object()
	}
	return p.envelope.Get("params")
}

// maxTimed is how many requests of one read are timed. To time each one of a large batch would slow it.
const maxTimed = 2

// send takes the id that the message has.
func (p *requestPump) send(op ws.OpCode, id frames.ID, message frames.Message, decision *admit.Decision) {
	p.sent++
	p.conn.track(id, &p.event, &decision.Grounds, p.sent <= maxTimed)
	p.forward.AddMessage(op, message, &p.assembly)
}

// track must be called before a request is written to the gateway.
func (c *connection) track(id frames.ID, event *report.Event, grounds *authz.Decision, timed bool) {
	var request pending.Request
	request.ID = id
	request.Method = grounds.Method
	request.Index = grounds.Index
	request.Timed = timed
	if grounds.Changes {
		request.Change = event.AsChange()
	}
	c.pending.Sent(&request)
}
