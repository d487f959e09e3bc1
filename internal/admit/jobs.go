package admit

import (
	"context"
	"errors"

	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/jobs"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/internal/usage"
	"methodgate/internal/usage/store"
)

// callForJobs makes the decision a reply, or a refusal.
func (g *Gate) callForJobs(ctx context.Context, request *Request, decision *Decision) {
	plan := decision.Plan
	request.Connection.flush()
	could, known := g.CouldChat(request.Caller)
	asked := jobs.Request{Caller: request.Caller, Method: plan.Method.Name, Params: plan.Params, CouldChat: could || !known}
	payload, err := g.config.Jobs.Answer(ctx, asked)

	refused, isRefusal := errors.AsType[*refusal.Refusal](err)
	failure, isGateways := errors.AsType[*upstream.Rejection](err)
	switch {
	case isRefusal:
		decision.refuseIf(refused)
	case err == nil, isGateways && failure.Final():
		decision.Action = Reply
		plan.Payload = payload
		plan.Failure = failure
	default:
		if ctx.Err() == nil {
			g.config.Report.JobsUnavailable(err)
		}
		const message = "Your jobs cannot be reached now. If this goes on, tell the gateway's owner."
		decision.refuseIf(refusal.Postpone(report.GatewayDown, message).By("key jobs"))
	}
}

// CouldChat reports whether a person's message would start a run, by what the sidecar last heard. It asks
// nobody, and takes nothing. known is false if nothing is against them, and something has yet to be heard.
func (g *Gate) CouldChat(caller *authn.Caller) (could, known bool) {
	settings, safe, knowsSettings := g.config.Agents.WasSafe(caller.Policy, caller.Who.Key)
	if !safe || !caller.Policy.Decide(caller.Who, []byte("chat.send")).Allow {
		return false, true
	}
	if g.config.Observe || !caller.Budgeted() {
		return knowsSettings, knowsSettings
	}

	ledger := g.config.Ledger
	lacksPrice := settings.Config != nil && ledger.MayLackPrice(caller) && g.checkPriceIn(settings, caller, "") != nil
	if lacksPrice || ledger.Check(caller, usage.Request{}) != nil {
		return false, true
	}
	known = knowsSettings && ledger.Counting()
	return known, known
}

// MayRun reports whether a run that has begun in the conversation of a person's job may go on.
func (g *Gate) MayRun(ctx context.Context, caller *authn.Caller, sessionKey string) bool {
	g.config.Ledger.Introduce(caller, sessionKey)
	if could, known := g.CouldChat(caller); known && !could {
		return false
	}
	_, err := caller.Confinement.CheckSessions(&confine.Checked{Narrow: []string{sessionKey}}, g.asker(ctx))
	return err == nil
}

// BudgetLevel returns that of the fullest of the budgets that a caller is shown.
func (g *Gate) BudgetLevel(caller *authn.Caller) store.Level {
	return store.Fullest(g.config.Ledger.Own(caller)).Level()
}
