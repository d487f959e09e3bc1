package socket

import (
	"cmp"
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
	"methodgate/proxy/internal/events"
)

// This file has what the sidecar itself answers to a request.

const maxRefusals = 1000 // in a row

// answer responds to the request that is being judged, in the gateway's place.
func (p *requestPump) answer(handlers map[string]Handler) {
	p.Flush()
	conn := p.conn
	handler := handlers[string(p.request.Method)]
	answer, err := handler.answer(conn.ctx, p.request.ID, conn.access.Load(), p.request.Params(p.message), conn.report)
	if err != nil {
		conn.report.Advise(time.Minute, slog.LevelError, "an extra handler failed",
			slog.String("method", string(p.request.Method)), slog.Any("error", err))
	}
	p.answers.Add(ws.OpText, frames.Message{answer})
}

// encodeReply returns the answer to a call that the gate has made for a person.
func (c *connection) encodeReply(id frames.ID, plan *admit.Plan) []byte {
	view := c.access.Load().view
	if failure := plan.Failure; failure != nil {
		message := string(view.Unprefix([]byte(failure.Message)))
		return frames.AppendError(nil, id, &frames.Error{Code: frames.InvalidRequest, Message: message, Details: []byte(failure.Details)})
	}
	return frames.AppendResult(nil, id, view.Unprefix(plan.Payload))
}

func (p *requestPump) refuse(decision *admit.Decision) error {
	err := p.fail(encodeRefusal(decision.Refusal))
	if isShownInChat(decision) {
		p.Flush()
		p.conn.showInChat(decision)
	}
	return err
}

func (p *requestPump) refuseInvalid(reason authz.Reason, message string) error {
	p.conn.recordInvalid(reason, message, p.request.ID)
	return p.fail(invalidRequest(message))
}

func (p *requestPump) fail(failure *frames.Error) error {
	var room [512]byte
	p.answers.Add(ws.OpText, frames.Message{frames.AppendError(room[:0], p.request.ID, failure)})
	p.refusals++
	if p.refusals >= maxRefusals {
		const message = "too many refused requests in a row"
		return &ending{code: ws.StatusPolicyViolation, message: message, reason: report.TooManyRefusals}
	}
	return nil
}

// encodeRefusal returns a refusal as the gateway's clients expect it.
func encodeRefusal(refused *refusal.Refusal) *frames.Error {
	if !refused.Renews.IsZero() {
		details := `{"code":"BUDGET_SPENT","renewsAt":"` + refused.Renews.UTC().Format(time.RFC3339) + `"}`
		return &frames.Error{Code: frames.Forbidden, Message: refused.Message, Details: []byte(details)}
	}
	if refused.Reason == report.NoQuestion { // at which the Control UI takes the card away
		return &frames.Error{Code: frames.InvalidRequest, Message: refused.Message, Details: []byte(`{"reason":"QUESTION_NOT_FOUND"}`)}
	}
	if refused.ForPerson || refused.Shown != "" {
		return &frames.Error{Code: frames.Forbidden, Message: cmp.Or(refused.Shown, refused.Message)}
	}
	switch refused.Kind {
	case refusal.Forbidden, refusal.Unauthenticated:
		return frames.Unauthorized(refused.Message, refused.Missing.String())
	case refusal.TooMany, refusal.Unavailable, refusal.BadGateway:
		return &frames.Error{Code: frames.Unavailable, Message: refused.Message, RetryAfter: refused.Wait}
	case refusal.Invalid, refusal.NotFound, refusal.Conflict, refusal.TooSlow, refusal.TooLarge, refusal.WrongVersion:
	}
	return invalidRequest(refused.Message)
}

func isShownInChat(decision *admit.Decision) bool {
	return decision.Refusal.ForPerson && decision.Plan != nil && decision.Plan.Method.Has(targets.Chat)
}

// showInChat follows a refusal with the event that ends a failed run, since that is what a client shows in the conversation.
func (c *connection) showInChat(decision *admit.Decision) {
	params := decision.Plan.Params
	runID := params.Get("idempotencyKey").Text()
	// The Control UI would take an event about the message for proof that it was sent, and offer no retry.
	if c.Caller().KeepsDrafts && !decision.Plan.Resets {
		runID = confine.NewUUID()
		c.refreshRing()
	}
	event := events.Failure(params.Get("sessionKey").Text(), runID, decision.Refusal.Message)
	if subscriber := c.confined.subscriber; subscriber != nil {
		subscriber.Notify("chat", event)
		return
	}
	access := c.access.Load()
	envelope := rawjson.Object{}.With("type", rawjson.String("event")).With("event", rawjson.String("chat"))
	text, _ := access.view.EventText([]byte("chat"), envelope.With("payload", event.Value()))
	if text != nil && access.Who.Key.Receives([]byte("chat")) {
		c.client.SendText(text)
	}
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
