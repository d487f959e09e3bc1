package admit

import (
	"slices"

	"methodgate/authz"
	"methodgate/internal/admit/routes"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/usage"
)

// This file judges an HTTP request that comes with a key.

// takesKey reports whether a route is judged by the caller's key. A bound key
// gets little of the UI's routes, so a ticket counts for more.
func takesKey(route routes.Target, caller *authn.Caller, ticketed bool) bool {
	if route.Class == routes.UI {
		return caller.Confinement == nil || !ticketed
	}
	return route.Class == routes.OpenAI
}

// evaluateKey asks the policy about the method that a route stands for, and adds what only HTTP needs.
func evaluateKey(from *HTTP, caller *authn.Caller) Decision {
	route := from.Route
	key := caller.Who.Key
	rule := "key " + key.Name
	isBoundUI := route.Class == routes.UI && caller.Confinement != nil
	method := route.Method
	switch {
	case isBoundUI && route.Share == routes.Uploads:
		method = "chat.history"
	case isBoundUI:
		method = "agent.identity.get"
	}
	grounds := decideMethod(from, caller, method)
	grounds.Method = method // for the record
	switch {
	case route.Class == routes.OpenAI && !key.OpenAI:
		return forbid(report.ClosedRoute, rule, "this key lacks openai: true, "+
			"and only a credential of the gateway's passes on a route in METHODGATE_HTTP_ALLOW")
	case isBoundUI && (route.Share == routes.NoShare || caller.NeedsUser()):
		return forbid(authz.OutsideAgent, rule, notForBoundKeys)
	case !grounds.Allow:
		return forbidMethod(method, grounds)
	case key.HasParams([]byte(method)):
		const problem = "this key has rules for its params, which a request on HTTP cannot be held to"
		return forbidMethod(method, authz.Decision{Reason: authz.OutsideParams, Rule: rule, Message: problem})
	case route.Class == routes.UI:
		grounds.Reason = report.UIRoute
	case caller.Scopes.Implied()&authz.Write == 0:
		return forbid(authz.MissingScope, rule, "requires operator.write scope")
	default:
		grounds.Reason = report.OpenAIRoute
	}
	return Decision{Action: Forward, Grounds: grounds, Credentials: ExchangeKey}
}

const (
	notForBoundKeys = "this route is not available to a key that is bound to an agent"
	readsFiles      = "assistant.media.get" // the method that most of the Control UI's routes stand for
)

func decideMethod(from *HTTP, caller *authn.Caller, method string) authz.Decision {
	decision := caller.Policy.Decide(caller.Who, []byte(method))
	isRestricted := decision.Reason == authz.BesidePeople || decision.Reason == authz.Secrets
	isUnknown := decision.Reason == authz.UnknownMethod && caller.Scopes.Implied()&authz.Read != 0
	if !isRestricted && !isUnknown {
		return decision
	}
	// A profile that does not name the method leaves the route to any reader. The gateway holds the UI's
	// settings and icons to the method that reads files, though they show neither a secret nor a conversation.
	decision = authz.Decision{Allow: true, Rule: uiRule}
	if method == readsFiles && from.Route.Share != routes.Uploads {
		return decision
	}
	restricted := decision
	caller.Policy.Restrict(caller.Who.Key, []byte(method), &restricted)
	if restricted.Reason == authz.Secrets && confine.IsUpload(from.Source) { // which is part of a conversation that the key may read
		return decision
	}
	return restricted
}

func forbidMethod(method string, grounds authz.Decision) Decision {
	refused := refusal.Of(grounds)
	if !refused.ForPerson {
		refused.Message = "this route stands for " + method + ": " + refused.Message
	}
	return Decision{Refusal: refused}
}

// planRoute confines a bound key's request, and fills in the decision's plan.
func planRoute(request *Request, decision *Decision) *refusal.Refusal {
	from := request.HTTP
	confinement := request.Caller.Confinement
	plan := decision.Plan
	switch from.Route.Share {
	case routes.Completion:
		return planCompletion(from, confinement, plan)
	case routes.Embeddings:
		plan.callsModel = true
		plan.demand = &usage.Request{Unreported: "embeddings"}
		// The first on the list would be no default here, since that is a model for chat.
		if confinement.Models != nil {
			plan.Model = from.Model
			return confinement.CheckModel("model", from.Model)
		}
	case routes.Models:
		if confinement.Models == nil {
			return nil
		}
		decision.Action = Answer
		if from.Model != "" && !slices.Contains(confinement.Models, from.Model) {
			return refusal.New(refusal.NotFound, report.OutsideModels, "this key has no such model; GET /v1/models lists those that it has")
		}
	case routes.Avatar:
		if from.Avatar != confinement.Agent {
			return refusal.Forbid(authz.OutsideAgent, notForBoundKeys).By(confine.Rule)
		}
	case routes.Nothing:
		decision.Action = Answer
	case routes.Settings, routes.Uploads, routes.NoShare:
	}
	return nil
}

func planCompletion(from *HTTP, confinement *confine.Confinement, plan *Plan) (refused *refusal.Refusal) {
	plan.Runs = true
	plan.callsModel = true
	plan.Session, refused = confinement.ResolveSession(*from.Completion)
	if !plan.Session.IsNew {
		plan.Narrow = []string{plan.Session.Key}
	}
	if refused == nil && confinement.IsPerson() {
		body := from.Body.Join()
		plan.demand = &usage.Request{SessionKey: plan.Session.Key, Prompt: usage.Size(body), Bytes: len(body)}
	}
	return refused
}

// StillAllows reports whether a request that is under way could still be made by a caller, under a new policy.
func StillAllows(from *HTTP, caller *authn.Caller) bool {
	return evaluateKey(from, caller).Action != Refuse
}
