package admit

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"methodgate/internal/admit/agentcheck"
	"methodgate/internal/admit/routes"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream/safety"
	"methodgate/internal/usage"
)

// consultGateway is the last step. If it refuses, or panics, the request lets go of what it holds.
func (g *Gate) consultGateway(ctx context.Context, request *Request, decision *Decision) {
	passed := false
	defer func() {
		if !passed {
			decision.Plan.Run.Withdraw()
		}
	}()
	if decision.refuseIf(g.checkSessions(ctx, request, decision.Plan)) {
		return
	}
	passed = !g.refuseUnlessObserving(decision, g.checkPrice(ctx, request.Caller, decision.Plan))
	switch plan := decision.Plan; {
	case passed && plan.Method != nil && plan.Method.Jobs:
		g.callForJobs(ctx, request, decision)
		plan.Run.Relayed()
	case plan.Method.Has(targets.Waits), request.HTTP != nil && plan.callsModel:
		plan.Run.request.releaseSoon()
	}
}

// checkPrice refuses a run that a budget in dollars could not count.
func (g *Gate) checkPrice(ctx context.Context, caller *authn.Caller, plan *Plan) *refusal.Refusal {
	if plan.demand == nil || !g.config.Ledger.MayLackPrice(caller) {
		return nil
	}
	settings, err := g.config.Agents.Settings(ctx)
	if err != nil {
		return refusal.Postpone(report.GatewayDown, "the gateway cannot say now whether this model has a price; try again").By("key budget")
	}
	return g.checkPriceIn(settings, caller, cmp.Or(plan.Model, plan.chosenModel))
}

// checkPriceIn takes the model that has been chosen, if any.
func (g *Gate) checkPriceIn(settings safety.Snapshot, caller *authn.Caller, chosen string) *refusal.Refusal {
	if models := caller.Confinement.Models; chosen == "" && models != nil {
		chosen = models[0]
	}
	model := safety.ModelOf(settings, caller.Policy, caller.Who.Key, chosen)
	return g.config.Ledger.CheckPrice(caller, model, settings.WrittenCost)
}

// checkSessions asks the gateway about the sessions that a request names, and about its agent.
func (g *Gate) checkSessions(ctx context.Context, request *Request, plan *Plan) (refused *refusal.Refusal) {
	caller := request.Caller
	if request.HTTP != nil && request.HTTP.Route.Share == routes.Uploads {
		var err error
		plan.Session.Key, err = caller.Confinement.CheckUpload(request.HTTP.SessionKey, request.HTTP.Source, g.asker(ctx))
		return refusalFor(err)
	}
	if plan.Method.Has(targets.Question) {
		return g.checkQuestion(ctx, request, plan.Params.Get("id").Text())
	}
	if caller.Confinement.Models != nil && plan.Method.Has(targets.Deletes) {
		plan.Run.unlock, refused = g.locks.lock(plan.sessionKey(), forDeletion)
	} else if needsModel(caller, plan) {
		plan.Run.unlock, refused = g.locks.lock(plan.sessionKey(), forMessage)
	}
	if refused != nil {
		return refused
	}
	rows, refused := g.describe(ctx, request, plan)
	if refused != nil {
		return refused
	}
	if plan.Method.Has(targets.Attachment) {
		return refusalFor(caller.Confinement.CheckAttachment(&plan.Checked, caller.Who.Key.Trusted, g.asker(ctx)))
	}
	if plan.callsModel {
		choice := choiceOf(caller, plan, rows)
		plan.chosenModel = choice.Model
		refused = g.config.Agents.Check(ctx, caller.Policy, caller.Who.Key, choice)
	}
	if refused != nil || !plan.Runs {
		return refused
	}
	var row rawjson.Object
	if i := slices.Index(plan.Narrow, plan.sessionKey()); i >= 0 {
		row = rows[i]
	}
	return g.prepareSession(ctx, request, plan, row)
}

// needsModel reports whether a request on the socket would run on its session's model, which must be on the caller's list.
func needsModel(caller *authn.Caller, plan *Plan) bool {
	return caller.Confinement.Models != nil && plan.Method != nil && plan.Runs && plan.Params.Get("model") == nil
}

// prepareSession makes the session with that row ready for a run. row is nil if the session does not exist yet.
func (g *Gate) prepareSession(ctx context.Context, request *Request, plan *Plan, row rawjson.Object) *refusal.Refusal {
	caller := request.Caller
	// The gateway archives what has been idle, and then runs nothing there. It spares the owner's main
	// session, and a person's must fare as well. A client on HTTP has no way to restore any.
	if row.Get("archived").IsTrue() && (request.HTTP != nil || caller.Confinement.IsMain(plan.sessionKey())) {
		g.restore(ctx, plan.sessionKey(), row)
	}
	if request.HTTP != nil {
		plan.Model = caller.Confinement.ModelFor(request.HTTP.Completion.Model, row)
		plan.Run.slot.Uses(plan.Model)
		return nil
	}
	if source := plan.TitleSource(row); source != nil {
		plan.Run.slot.AsksForTitle(usage.Size(source))
	}
	if needsModel(caller, plan) {
		return g.setModel(ctx, caller, plan.sessionKey(), row)
	}
	return nil
}

// choiceOf returns the model and the runtime that a call would get from its params, or from the sessions that it names.
func choiceOf(caller *authn.Caller, plan *Plan, rows []rawjson.Object) (choice agentcheck.Choice) {
	for _, row := range rows {
		if row.Get("modelProvider").Text() == "" || !caller.Confinement.RunsOwnModel(row) { // or else it is given another
			continue
		}
		choice.Model = row.Get("modelProvider").Text() + "/" + row.Get("model").Text()
		choice.Runtime = row.Get("agentRuntime").Get("id").Text()
		// The gateway names Codex for OpenAI's models even where that plugin is missing, and the config tells.
		if choice.Runtime == "codex" && row.Get("agentRuntime").Get("source").Text() == "implicit" {
			choice.Runtime = ""
		}
		break
	}
	choice.Model = cmp.Or(plan.Params.Get("model").Text(), choice.Model)
	return choice
}

func (g *Gate) describe(ctx context.Context, request *Request, plan *Plan) ([]rawjson.Object, *refusal.Refusal) {
	confinement := request.Caller.Confinement
	if !confinement.AsksFirst(&plan.Checked) {
		return nil, nil
	}
	request.Connection.flush() // the client's later requests wait meanwhile, and so keep their order
	ask := g.asker(ctx)
	rows, err := confinement.Asking(ask).CheckSessions(&plan.Checked, ask)
	return rows, refusalFor(err)
}

// refusalFor takes an error of package confine's questions.
func refusalFor(err error) *refusal.Refusal {
	if refused, ok := errors.AsType[*refusal.Refusal](err); ok || err == nil {
		return refused
	}
	return refusal.Postpone(report.GatewayDown, report.CannotCheckSession).By(confine.Rule)
}

// restore brings an archived session back. After a failure the call still goes on, and gets the gateway's own answer.
func (g *Gate) restore(ctx context.Context, key string, row rawjson.Object) {
	change := rawjson.Object{}.With("expectedSessionId", rawjson.String(row.Get("sessionId").Text()))
	if _, err := g.patch(ctx, key, change.With("archived", rawjson.Bool(false))); err != nil {
		g.config.Report.SessionUnrestored(err)
	}
}

func (g *Gate) patch(ctx context.Context, key string, change rawjson.Object) (rawjson.Value, error) {
	return g.config.Gateway.Change(ctx, "sessions.patch", change.With("key", rawjson.String(key)))
}

// asker calls the gateway on the sidecar's own connection, and logs a failure.
func (g *Gate) asker(ctx context.Context) confine.Asker {
	return func(method string, params rawjson.Object) (rawjson.Value, error) {
		answer, err := g.config.Gateway.Call(ctx, method, params)
		if err != nil && ctx.Err() == nil {
			g.config.Report.SessionUnchecked(err)
		}
		return answer, err
	}
}
