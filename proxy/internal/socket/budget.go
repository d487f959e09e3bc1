package socket

import (
	"time"

	"methodgate/frames"
	"methodgate/internal/rawjson"
	"methodgate/proxy/internal/report"
	"methodgate/proxy/internal/usage"
)

// checkBudget refuses a person's run that their budget does not cover.
func (p *requestPump) checkBudget(access *access, request *checkedRequest) *denial {
	runs, sessionKey, message := request.Run()
	if !runs || p.conn.person == nil {
		return nil
	}
	if request.Method.Name == "chat.send" && string(message) == `"/stop"` { // which no other method takes for a command
		return nil
	}
	wanted := usage.Request{SessionKey: sessionKey}
	if access.Who.Key.Budgeted() {
		wanted.Message = message.Unquoted()
	}
	run, refusal := p.conn.server.config.Ledger.Admit(p.conn.ctx, access.Caller, wanted)
	request.call.run = run
	request.call.holdsEvents = true
	switch {
	case refusal == nil:
		return nil
	case !refusal.Enforced:
		refusal.Note(&p.event)
		return nil
	case refusal.Reason == report.Uncounted:
		return forbid(refusal.Reason, refusal.Message, refusal.Rule)
	case refusal.Reason == report.BudgetSpent:
		return budgetSpent(refusal, request)
	}
	return postpone(refusal.Reason, refusal.Message, refusal.Rule, time.Second)
}

// budgetSpent returns the denial for a spent budget. The Control UI shows the error of a
// chat.send only as a tooltip, so that also gets the event of a run that has failed.
func budgetSpent(refusal *usage.Refusal, request *checkedRequest) *denial {
	details := `{"code":"BUDGET_SPENT","renewsAt":"` + refusal.Renews.Format(time.RFC3339) + `"}`
	answer := &frames.Error{Code: frames.Forbidden, Message: refusal.Message, Details: []byte(details)}
	denied := &denial{reason: refusal.Reason, message: refusal.Message, rule: refusal.Rule, answer: answer}
	if request.Method.Name == "chat.send" {
		denied.chatEvent = rawjson.Object{}.
			With("runId", request.Params.Get("idempotencyKey")).
			With("sessionKey", request.Params.Get("sessionKey")).
			With("seq", rawjson.Int(1)).
			With("state", rawjson.String("error")).
			With("errorMessage", rawjson.String(refusal.Message))
	}
	return denied
}
