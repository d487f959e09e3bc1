package admit

import (
	"methodgate/authz"
	"methodgate/internal/admit/routes"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// An HTTP is what a plain request asks for, and what it has shown.
type HTTP struct {
	Route   routes.Target
	Policy  *authz.Policy // in force
	KeyMode bool

	HasSecret  bool // it has sent a credential of any kind
	KeyShaped  bool // one of them starts as a key does
	Quoted     bool // one of them has quotes round it
	KnownKey   bool // one of them is a key of the policy, valid or not
	KeyExpired bool // that key, or the token for it, has expired

	// Objection refuses a credential that is not wrong, such as a blocked user's. It may be nil.
	Objection *refusal.Refusal

	// WouldLoseCredentials reports whether a treatment would remove any. Only observe mode asks.
	WouldLoseCredentials func(Treatment) bool

	// What the path or the query names.
	Avatar             string // the agent whose picture it asks for
	Model              string // that it asks about, or asks embeddings of; empty for the list
	SessionKey, Source string // of a file

	// What the body says, if [Needs] asks for that.
	Completion *confine.Completion
	Body       rawjson.Pieces
	Fault      *refusal.Refusal // why it cannot be read, or names no user who may call
}

// couldGuessSharedToken reports whether a secret of any shape was tried as a key, since the gateway's token is one.
func (h *HTTP) couldGuessSharedToken() bool { return h.HasSecret && h.Policy.SharedTokenKey() != nil }

// A Treatment is what becomes of the credentials of an HTTP request that passes.
type Treatment int

// The treatments.
const (
	KeepCredentials  Treatment = iota // the gateway judges them
	StripCredentials                  // all of them
	KeepTicket                        // and strip the rest
	ExchangeKey                       // for a credential of the gateway's
)

// The rules that are not the policy's.
const (
	defaultRule = "HTTP default"
	uiRule      = "Control UI routes"
)

func pass(reason authz.Reason, rule string, credentials Treatment) Decision {
	return Decision{Action: Forward, Grounds: authz.Decision{Allow: true, Reason: reason, Rule: rule}, Credentials: credentials}
}

func forbid(reason authz.Reason, rule, message string) Decision {
	return Decision{Refusal: refusal.Forbid(reason, message).By(rule)}
}

func unauthenticated(message string) Decision {
	return Decision{Refusal: refusal.New(refusal.Unauthenticated, report.BadKey, message).By(defaultRule)}
}

// A Need is what a wire must do before the gate decides about a key's request. It is nothing for one that its route refuses.
type Need struct {
	Lease bool // keep the request under the policy in force, for as long as it lasts
	Body  bool // read the body, and the user whom the request names
}

// Needs takes a request on HTTP that has a caller.
func Needs(request *Request) Need {
	decision := evaluateRoute(request.HTTP, request.Caller)
	usesKey := decision.Credentials == ExchangeKey
	isBoundOpenAI := usesKey && request.Caller.Confinement != nil && request.HTTP.Route.Class == routes.OpenAI
	return Need{Lease: usesKey, Body: decision.Action == Answer || isBoundOpenAI}
}

func evaluateHTTP(request *Request) Decision {
	decision := evaluateRoute(request.HTTP, request.Caller)
	if decision.Action == Refuse || decision.refuseIf(request.HTTP.Fault) {
		return decision
	}
	if decision.Credentials == ExchangeKey && request.Caller.Confinement != nil {
		decision.Action = Rewrite
		decision.Plan = &Plan{}
		decision.refuseIf(planRoute(request, &decision))
	}
	return decision
}

func evaluateRoute(from *HTTP, caller *authn.Caller) Decision {
	route := from.Route
	if from.Objection != nil && route.Class.Guarded() {
		return Decision{Refusal: from.Objection.By("key users")}
	}
	if route.Class == routes.Tokens {
		return evaluateTokens(from, caller)
	}
	ticketed := route.HasTicket && (!route.GuessedBase || !from.KeyMode)
	if caller != nil && takesKey(route, caller, ticketed) {
		return evaluateKey(from, caller)
	}
	if denied, ok := deniedToAll(from.Policy, route.Method); ok {
		return forbidMethod(route.Method, denied)
	}
	switch {
	case route.OpenedBy != "" && !from.KeyShaped:
		// The gateway would count a key as a wrong secret, toward its lockout.
		return pass(report.OpenedRoute, "route "+route.OpenedBy, KeepCredentials)
	case route.Class == routes.UI && !from.KeyMode:
		return pass(report.UIRoute, uiRule, KeepCredentials)
	case ticketed:
		return pass(report.TicketRoute, defaultRule, KeepTicket)
	case route.Class == routes.Public, !from.KeyMode && route.Class != routes.API && route.Class != routes.OpenAI:
		return pass(report.PublicRoute, defaultRule, StripCredentials)
	case route.Class == routes.Page:
		passed := pass(report.PublicRoute, defaultRule, StripCredentials)
		passed.Action = Rewrite // to the Control UI's own page
		return passed
	}
	return refuseRoute(from, caller)
}

// evaluateTokens lets the holder of a per-user key get a token for a user.
func evaluateTokens(from *HTTP, caller *authn.Caller) Decision {
	switch {
	case !from.KeyMode:
		return forbid(report.ClosedRoute, defaultRule, "this route takes a per-user key, and this sidecar has no keys")
	case from.KeyExpired:
		return unauthenticated(KeyExpired)
	case caller == nil:
		return unauthenticated("this route takes a per-user key, as Authorization: Bearer KEY; it is missing, wrong or revoked")
	}
	key := caller.Who.Key
	rule := "key " + key.Name
	switch {
	case key.Sessions != authz.PerUser:
		return forbid(report.ClosedRoute, rule, "only a key with sessions: per-user has users' tokens")
	case !caller.User.Until.IsZero():
		return forbid(report.ClosedRoute, rule, "a user's token cannot make tokens")
	}
	passed := pass(report.TokenRoute, rule, StripCredentials)
	passed.Action = Answer
	return passed
}

// KeyExpired says why a credential that is known is not valid.
const KeyExpired = "the key or the token has expired"

// refuseRoute says why a request does not pass. It names a fix only where that would help.
func refuseRoute(from *HTTP, caller *authn.Caller) Decision {
	const (
		closed   = "this route is closed; the owner can open it in METHODGATE_HTTP_ALLOW"
		basePath = ", or name the Control UI's base path in METHODGATE_BASE_PATH"
		bearer   = "this route takes a key, as Authorization: Bearer KEY"
	)
	route := from.Route
	takesKeys := from.KeyMode && (route.Class == routes.UI || route.Class == routes.OpenAI)
	deadKey := caller == nil && (from.KeyShaped || from.KnownKey || from.couldGuessSharedToken())
	switch {
	case caller != nil && route.Meant != "":
		refused := refusal.New(refusal.NotFound, report.ClosedRoute, "there is no such route; use "+route.Meant)
		return Decision{Refusal: refused.By(defaultRule)}
	case caller == nil && from.Quoted && takesKeys:
		return unauthenticated("the key has quotes round it: send it without them")
	case from.KeyExpired && (takesKeys || route.OpenedBy != ""):
		return unauthenticated(KeyExpired)
	case deadKey && (takesKeys || route.OpenedBy != ""), takesKeys && route.Class == routes.UI:
		return unauthenticated("the key is missing, wrong or revoked")
	case takesKeys && !from.HasSecret:
		return unauthenticated(bearer)
	case takesKeys:
		// It has most likely sent the gateway's own token, and should not go looking for a mistake in that.
		return forbid(report.ClosedRoute, defaultRule, bearer+
			"; the gateway's own token passes only if the owner opens the route in METHODGATE_HTTP_ALLOW")
	case route.OpenedBy != "":
		return forbid(report.ClosedRoute, "route "+route.OpenedBy, "no key works on this route: send the gateway's own credential for it")
	case caller != nil && route.Class == routes.API:
		return forbid(report.ClosedRoute, defaultRule, "no key works on this route: "+
			"it takes the gateway's own credential, once the owner has opened it in METHODGATE_HTTP_ALLOW")
	case route.Class == routes.API, route.Class == routes.OpenAI:
		return forbid(report.ClosedRoute, defaultRule, closed)
	}
	return forbid(report.ClosedRoute, defaultRule, closed+basePath)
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
