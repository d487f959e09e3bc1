// Package report collects all that a proxy reports: events for its observer, advice for
// the log, and totals.
package report

import (
	"bytes"
	"cmp"
	"net/netip"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/refusal"
)

// An Event is one decision. It holds no params and no credentials.
type Event struct {
	Kind     Kind
	Outcome  Outcome
	Client   *Client
	Decision authz.Decision // its Reason may also be one of this package's, or a frames.Fault

	// Method, ID and Path are the client's own text.
	Method []byte // a request's method, or an HTTP verb
	ID     []byte // a request's id, as JSON
	Path   string // of an HTTP request, without the query

	Result Result // of a change

	Routine bool // the Control UI makes such a call on its own, so its refusal is nothing that a person has met
}

// Refuse makes a refusal the event's decision. The outcome says whether it is enforced.
func (e *Event) Refuse(outcome Outcome, refused *refusal.Refusal) {
	e.Outcome = outcome
	e.Decision.Allow = false
	e.Decision.Reason = refused.Reason
	e.Decision.Message = refused.Message
	if e.Kind != Request {
		e.Decision.Message = refused.HTTPMessage()
	}
	e.Decision.Rule = cmp.Or(refused.Rule, e.Decision.Rule)
}

// AsChange returns a request's event as one to record when it has been answered. That has its own copy of the start of the client's text.
func (e *Event) AsChange() *Event {
	const longest = 256
	change := *e
	change.Kind = Change
	change.Method = bytes.Clone(e.Method[:min(len(e.Method), longest)])
	change.ID = nil
	if len(e.ID) <= longest {
		change.ID = bytes.Clone(e.ID)
	}
	return &change
}

// A Kind is what an event is about.
type Kind string

// The kinds of event.
const (
	Handshake    Kind = "handshake"
	Request      Kind = "request"
	InvalidFrame Kind = "invalid_frame"
	HTTP         Kind = "http"
	Close        Kind = "close"  // the proxy ends a connection that had signed in, or a key's HTTP request
	Leave        Kind = "leave"  // such a connection has ended, whoever ended it
	Change       Kind = "change" // an allowed request that changes the gateway has been answered
)

// An Outcome is what the proxy did.
type Outcome string

// The outcomes.
const (
	Allow     Outcome = "allow"
	Deny      Outcome = "deny"
	WouldDeny Outcome = "would_deny" // forwarded, in observe mode
)

// The reasons that the proxy adds to those of package authz.
const (
	// Handshakes.
	HandshakeOK     authz.Reason = "ok"
	GatewayRefused  authz.Reason = "gateway_refused"
	GatewayDown     authz.Reason = "gateway_unavailable"
	BadKey          authz.Reason = "bad_key"
	NotConnect      authz.Reason = "not_connect"
	TimedOut        authz.Reason = "timeout"
	Abandoned       authz.Reason = "abandoned"
	ConnectionLimit authz.Reason = "connection_limit"
	OverCeiling     authz.Reason = "over_ceiling"    // the gateway has granted more than the ceiling
	GatewayTooOld   authz.Reason = "gateway_too_old" // for a key that is bound to an agent

	// Requests and handshakes.
	RateLimited authz.Reason = "rate_limited"
	Stopping    authz.Reason = "stopping"

	// Requests of a key that is bound to an agent.
	TooManyOpen    authz.Reason = "too_many_open"
	AnsweredForUI  authz.Reason = "answered_for_ui" // by the sidecar, with what is true for the caller
	AgentUnsafe    authz.Reason = "agent_unsafe"    // the gateway's settings do not keep the agent in
	OutsideModels               = confine.OutsideModels
	WidenedSession              = confine.WidenedSession

	// Requests of a private or a per-user key.
	NoUser      authz.Reason = "no_user"
	Blocked     authz.Reason = "blocked"
	BudgetSpent authz.Reason = "budget_spent"
	Stopped     authz.Reason = "stopped" // while it waited for its turn
	TooManyRuns authz.Reason = "too_many_runs"
	CannotCount authz.Reason = "cannot_count" // the sidecar cannot count tokens now
	Uncounted   authz.Reason = "uncounted"    // the gateway reports no usage for such a call
	UnfitJob    authz.Reason = "unfit_job"    // too frequent, too large, or one too many
	NoQuestion  authz.Reason = "no_question"  // there is none of theirs with that id
	NoPrice     authz.Reason = "no_price"     // the model has none, and a budget is in dollars

	// Closes, besides BadFrame and TooBig.
	Revoked         authz.Reason = "revoked"
	Expired         authz.Reason = "expired"
	Stalled         authz.Reason = "stalled"
	TooManyRefusals authz.Reason = "too_many_refusals"
	NoMemory        authz.Reason = "no_memory"
	Displaced       authz.Reason = "displaced"      // by another's connection, at the limit
	InternalError   authz.Reason = "internal_error" // a panic

	RingOutdated authz.Reason = "ring_outdated" // the Control UI shows a new state of its budget only once it reconnects

	Left authz.Reason = "left"

	// Invalid frames.
	SecondConnect authz.Reason = "second_connect"
	BadFrame      authz.Reason = "bad_frame"
	TooBig        authz.Reason = "too_big"

	// Sign-ins.
	SignedIn     authz.Reason = "signed_in"
	SignedOut    authz.Reason = "signed_out"   // by the person or by the provider; a close too
	ShortSecret  authz.Reason = "short_secret" // the gateway's, so nothing can be signed; for a user's token too
	SignInFailed authz.Reason = "sign_in_failed"
	NoKeyMatches authz.Reason = "no_key_matches"
	UnknownClaim authz.Reason = "unknown_claim" // that a rule needs; a close too
	ProviderDown authz.Reason = "provider_down"

	// HTTP.
	PublicRoute authz.Reason = "no_credentials"
	UIRoute     authz.Reason = "ui_route"
	OpenAIRoute authz.Reason = "openai_route"
	TicketRoute authz.Reason = "ticket"
	OpenedRoute authz.Reason = "opened_route"
	TokenRoute  authz.Reason = "token_route"
	OwnerRoute  authz.Reason = "owner_route"
	ClosedRoute authz.Reason = "closed_route"
	BadRequest  authz.Reason = "bad_request"
)

// A Client is the peer that an event or a call comes from.
type Client struct {
	Conn   uint64 // numbers WebSocket connections from 1; 0 for plain HTTP
	Addr   netip.Addr
	Device string     // its device id at the gateway, if it has one
	Key    *authz.Key // nil unless it came with a key
	Role   authz.Role
	Scopes authz.Scopes // as enforced
	User   string       // set for a user of a per-user key; the client's own text
}

// KeyName returns the name of the client's key, or "".
func (c *Client) KeyName() string {
	if c.Key == nil {
		return ""
	}
	return c.Key.Name
}

// NewHTTP returns the start of the record of a plain request.
func NewHTTP(from netip.Addr, verb, path string) *Event {
	return &Event{Kind: HTTP, Client: &Client{Addr: from}, Method: []byte(verb), Path: path}
}
