package admit

import (
	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/confine/targets"
	"methodgate/internal/refusal"
	"methodgate/internal/usage"
)

// Evaluate judges a request by the policy alone: its scopes, lists and rules for params, and a key's
// confinement. It changes nothing and asks nobody, so explain and the policy's tests call it too.
func Evaluate(request *Request) (decision Decision) {
	evaluate(request, &decision)
	return decision
}

// evaluate fills in a decision that is empty, which spares a busy connection a copy of it for each request.
func evaluate(request *Request, decision *Decision) {
	if request.HTTP != nil {
		*decision = evaluateHTTP(request)
		return
	}
	caller := request.Caller
	decision.Action = Forward
	decision.Grounds = caller.Policy.Decide(caller.Who, request.Method)
	if caller.NoQuestions {
		refuseQuestions(request.Method, &decision.Grounds)
	}
	if !decision.Grounds.Allow {
		decision.refuseIf(refusal.Of(decision.Grounds))
		if decision.Refusal.ForPerson && request.Params != nil { // which is shown in the conversation that the params name
			decision.Plan, _ = planCall(request)
		}
		return
	}
	if request.HasHandler {
		decision.Action = Answer
	}
	if caller.Who.Key != nil && request.Params != nil {
		evaluateParams(request, decision)
	}
}

// refuseQuestions is for a connection to which the gateway would refuse them too.
func refuseQuestions(method []byte, grounds *authz.Decision) {
	if row := targets.Lookup(method); grounds.Allow && row != nil && row.Questions {
		grounds.Allow = false
		grounds.Reason = authz.OutsideAgent
		grounds.Message = "this key's agent had no tool ask_user when this connection was opened"
		grounds.Rule = confine.Rule
	}
}

func evaluateParams(request *Request, decision *Decision) {
	key := request.Caller.Who.Key
	if key.HasParams(request.Method) {
		if narrowed := key.DecideParams(request.Method, request.Params()); !narrowed.Allow {
			decision.refuseIf(refusal.Of(narrowed))
			return
		}
	}
	if request.Caller.Confinement == nil || request.HasHandler && string(request.Method) == authz.WhoAmI {
		return
	}
	plan, refused := planCall(request)
	decision.Plan = plan
	if !decision.refuseIf(refused) && decision.Action == Forward {
		decision.Action = Rewrite
	}
}

// planCall confines a bound key's request on the socket.
func planCall(request *Request) (*Plan, *refusal.Refusal) {
	method := targets.Lookup(request.Method)
	if method == nil {
		return nil, refusal.Forbid(authz.OutsideAgent, "method is not available to a key that is bound to an agent").By(confine.Rule)
	}
	knowsRun := func(string) bool { return false }
	if request.Connection != nil {
		knowsRun = request.Connection.KnowsRun
	}
	confinement := request.Caller.Confinement
	checked, refused := confinement.Request(method, request.Params(), knowsRun)
	if refused != nil {
		return nil, refused
	}
	turn := checked.Turn()
	plan := &Plan{Checked: checked, Runs: turn.Runs, callsModel: checked.CallsModel()}
	if checked.Resets {
		refused = refusal.Forbid(authz.OutsideAgent, "To start afresh, type /new. Only the gateway's owner can reset a conversation.")
		refused.ForPerson = true
		return plan, refused.By(confine.Rule)
	}
	if method.Jobs && plan.callsModel { // it takes no slot, since a job has only one run at a time
		plan.demand = &usage.Request{}
	}
	if turn.Runs && !checked.Stops() && !request.HasHandler && confinement.IsPerson() {
		plan.demand = &usage.Request{
			SessionKey: turn.SessionKey,
			RunID:      turn.RunID,
			Prompt:     usage.Size(turn.Message) + usage.Size(checked.Params.Get("extraSystemPrompt")),
			Bytes:      request.Size,
		}
	}
	return plan, nil
}

// Offers returns the test for the methods that a connection's hello-ok may list.
func Offers(policy *authz.Policy, who authz.Principal) func(method []byte) bool {
	return func(method []byte) bool { return policy.Decide(who, method).Allow }
}
