package web

import (
	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// A client is who sends a request, as far as the sidecar can tell.
type client struct {
	policy    *authz.Policy
	keyMode   bool
	hasSecret bool          // it has sent a credential of any kind
	keyShaped bool          // one of them starts as a key does
	quoted    bool          // one of them has quotes round it
	knownKey  bool          // one of them is a key of the policy, valid or not
	blocked   bool          // it is a valid one of a user who is
	caller    *authn.Caller // nil unless that key is valid
}

// A treatment is what becomes of the credentials of a request that passes.
type treatment int

const (
	keepCredentials  treatment = iota // the gateway judges them
	stripCredentials                  // all but the verdict's ticket
	exchangeKey                       // for a credential of the gateway's
	issueToken                        // and the request goes no further
)

// A verdict says whether a request passes, and how it must be changed.
type verdict struct {
	decision    authz.Decision
	kind        refusal.Kind // unless the decision allows
	credentials treatment
	ticket      ticket // the one credential to keep, if any
	servePage   bool   // ask for the Control UI's page in place of the path
}

func (v verdict) refusal() *refusal.Refusal {
	return refusal.New(v.kind, v.decision.Reason, v.decision.Message)
}

// The rules that are not the policy's.
const (
	defaultRule = "HTTP default"
	uiRule      = "Control UI routes"
)

func pass(reason authz.Reason, rule string, credentials treatment) verdict {
	return verdict{decision: authz.Decision{Allow: true, Reason: reason, Rule: rule}, credentials: credentials}
}

func forbid(reason authz.Reason, rule, message string) verdict {
	decision := authz.Decision{Reason: reason, Rule: rule, Message: message}
	return verdict{decision: decision, kind: refusal.Forbidden}
}

func unauthenticated(message string) verdict {
	refused := forbid(report.BadKey, defaultRule, message)
	refused.kind = refusal.Unauthenticated
	return refused
}

// decide is the one place where an HTTP request is judged. It changes nothing.
func decide(route target, from client) verdict {
	if from.blocked && route.class.guarded() {
		return forbid(report.Blocked, "key users", authn.Refusal(authn.ErrBlocked).Message)
	}
	if route.class == tokens {
		return decideTokens(from)
	}
	ticketed := route.hasTicket && (!route.guessedBase || !from.keyMode)
	if from.caller != nil && takesKey(route, from.caller, ticketed) {
		return decideKey(route, from.caller)
	}
	if denied, ok := deniedToAll(from.policy, route.method); ok {
		return forbidMethod(route, denied)
	}
	switch {
	case route.openedBy != "" && !from.keyShaped:
		// The gateway would count a key as a wrong secret, toward its lockout.
		return pass(report.OpenedRoute, "route "+route.openedBy, keepCredentials)
	case route.class == ui && !from.keyMode:
		return pass(report.UIRoute, uiRule, keepCredentials)
	case ticketed:
		passed := pass(report.TicketRoute, defaultRule, stripCredentials)
		passed.ticket = route.ticket
		return passed
	case route.class == public, !from.keyMode && route.class != api && route.class != openAI:
		return pass(report.PublicRoute, defaultRule, stripCredentials)
	case route.class == page:
		passed := pass(report.PublicRoute, defaultRule, stripCredentials)
		passed.servePage = true
		return passed
	}
	return refuse(route, from)
}

// decideTokens lets the holder of a per-user key get a token for a user.
func decideTokens(from client) verdict {
	switch {
	case !from.keyMode:
		return forbid(report.ClosedRoute, defaultRule, "this route takes a per-user key, and this sidecar has no keys")
	case from.caller == nil:
		return unauthenticated("this route takes a per-user key, as Authorization: Bearer KEY; it is missing, wrong, expired or revoked")
	}
	key := from.caller.Who.Key
	rule := "key " + key.Name
	switch {
	case key.Sessions != authz.PerUser:
		return forbid(report.ClosedRoute, rule, "only a key with sessions: per-user has users' tokens")
	case !from.caller.NeedsUser():
		return forbid(report.ClosedRoute, rule, "a user's token cannot make tokens")
	}
	return pass(report.TokenRoute, rule, issueToken)
}

// refuse says why a request does not pass. It names a fix only where that would help.
func refuse(route target, from client) verdict {
	const (
		closed   = "this route is closed; the owner can open it in METHODGATE_HTTP_ALLOW"
		basePath = ", or name the Control UI's base path in METHODGATE_BASE_PATH"
		bearer   = "this route takes a key, as Authorization: Bearer KEY"
	)
	takesKeys := from.keyMode && (route.class == ui || route.class == openAI)
	deadKey := from.caller == nil && (from.keyShaped || from.knownKey)
	switch {
	case from.caller != nil && route.meant != "":
		refused := forbid(report.ClosedRoute, defaultRule, "there is no such route; use "+route.meant)
		refused.kind = refusal.NotFound
		return refused
	case from.caller == nil && from.quoted && takesKeys:
		return unauthenticated("the key has quotes round it: send it without them")
	case deadKey && (takesKeys || route.openedBy != ""), takesKeys && route.class == ui:
		return unauthenticated("the key is missing, wrong, expired or revoked")
	case takesKeys && !from.hasSecret:
		return unauthenticated(bearer)
	case takesKeys:
		// It has most likely sent the gateway's own token, and should not go looking for a mistake in that.
		return forbid(report.ClosedRoute, defaultRule, bearer+
			"; the gateway's own token passes only if the owner opens the route in METHODGATE_HTTP_ALLOW")
	case route.openedBy != "":
		return forbid(report.ClosedRoute, "route "+route.openedBy, "no key works on this route: send the gateway's own credential for it")
	case from.caller != nil && route.class == api:
		return forbid(report.ClosedRoute, defaultRule, "no key works on this route: "+
			"it takes the gateway's own credential, once the owner has opened it in METHODGATE_HTTP_ALLOW")
	case route.class == api, route.class == openAI:
		return forbid(report.ClosedRoute, defaultRule, closed)
	}
	return forbid(report.ClosedRoute, defaultRule, closed+basePath)
}

// takesKey reports whether a route is judged by the caller's key. A confined caller
// gets little of the UI's with its key, so a ticket counts for more.
func takesKey(route target, caller *authn.Caller, ticketed bool) bool {
	if route.class == ui {
		return caller.Confinement == nil || !ticketed
	}
	return route.class == openAI
}

// decideKey asks the policy about the method that a route stands for, and adds what
// only HTTP needs.
func decideKey(route target, caller *authn.Caller) verdict {
	key := caller.Who.Key
	rule := "key " + key.Name
	held := caller.Scopes.Implied()
	if route.share != noShare && caller.Confinement != nil {
		route.method = route.share.method()
	}
	decision := decideMethod(route, caller)
	decision.Method = route.method // for the record
	switch {
	case route.class == openAI && !key.OpenAI:
		return forbid(report.ClosedRoute, rule, "this key lacks openai: true, "+
			"and only a credential of the gateway's passes on a route in METHODGATE_HTTP_ALLOW")
	case route.class == ui && caller.Confinement != nil && (route.share == noShare || caller.NeedsUser()):
		return forbid(authz.OutsideAgent, rule, "this route is not available to a key that is bound to an agent")
	case !decision.Allow:
		return forbidMethod(route, decision)
	case key.HasParams([]byte(route.method)):
		const problem = "this key has rules for its params, which a request on HTTP cannot be held to"
		return forbidMethod(route, authz.Decision{Reason: authz.OutsideParams, Rule: rule, Message: problem})
	case route.class == ui:
		decision.Reason = report.UIRoute
	case held&authz.Write == 0:
		return forbid(authz.MissingScope, rule, "requires operator.write scope")
	default:
		decision.Reason = report.OpenAIRoute
	}
	return verdict{decision: decision, credentials: exchangeKey}
}

// decideMethod asks the policy about the method that a route stands for.
func decideMethod(route target, caller *authn.Caller) authz.Decision {
	method := []byte(route.method)
	decision := caller.Decide(method)
	isRestricted := decision.Reason == authz.BesidePeople || decision.Reason == authz.Secrets
	isUnknown := decision.Reason == authz.UnknownMethod && caller.Scopes.Implied()&authz.Read != 0
	if !isRestricted && !isUnknown {
		return decision
	}
	// A profile that does not name the method leaves the route to any reader. The gateway holds the UI's
	// settings and icons to the method that reads files, though they show neither a secret nor a conversation.
	decision = authz.Decision{Allow: true, Rule: uiRule}
	if route.method == readsFiles && route.share != ownUploads {
		return decision
	}
	restricted := decision
	caller.Policy.Restrict(caller.Who.Key, method, &restricted)
	if restricted.Reason == authz.Secrets && route.namesUpload { // which is part of a conversation that the key may read
		return decision
	}
	return restricted
}

// readsFiles is the method that most of the Control UI's routes stand for.
const readsFiles = "assistant.media.get"

func forbidMethod(route target, decision authz.Decision) verdict {
	return forbid(decision.Reason, decision.Rule, "this route stands for "+route.method+": "+decision.Message)
}

// deniedToAll returns the owner's deny rule for a method, as a decision, if there is one.
// That is all that binds a request whose credential only the gateway can judge.
func deniedToAll(policy *authz.Policy, method string) (authz.Decision, bool) {
	who := authz.Principal{Role: authz.Operator}
	if !policy.Admits(who.Role) {
		who.Role = authz.Node
	}
	decision := policy.Decide(who, []byte(method))
	return decision, method != "" && decision.Reason == authz.Denied
}
