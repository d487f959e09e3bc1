package proxy

import (
	"net/netip"
	"sync"

	"methodgate/authz"
	"methodgate/internal/report"
)

// An Observer hears what a proxy decides. Observe is called from every
// connection's goroutines, so it must be quick, safe for concurrent use and
// never block. The event and its slices are valid only until it returns.
type Observer interface {
	Observe(*Event)
}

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
}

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
func (c *Client) KeyName() string { return (*report.Client)(c).KeyName() }

// publish returns what hands the events of the packages below to an observer, or nil for none.
func publish(observer Observer) func(*report.Event) {
	if observer == nil {
		return nil
	}
	events := sync.Pool{New: func() any { return new(Event) }} // so that a request allocates nothing
	return func(from *report.Event) {
		event := events.Get().(*Event)
		event.Kind = Kind(from.Kind)
		event.Outcome = Outcome(from.Outcome)
		event.Client = (*Client)(from.Client)
		event.Decision = from.Decision
		event.Method = from.Method
		event.ID = from.ID
		event.Path = from.Path
		observer.Observe(event)
		events.Put(event)
	}
}

// A Kind is what an event is about.
type Kind string

// The kinds of event.
const (
	Handshake    = Kind(report.Handshake)
	Request      = Kind(report.Request)
	InvalidFrame = Kind(report.InvalidFrame)
	HTTP         = Kind(report.HTTP)
	Close        = Kind(report.Close) // the proxy ends a connection that had signed in, or a key's HTTP request
)

// An Outcome is what the proxy did.
type Outcome string

// The outcomes.
const (
	Allow     = Outcome(report.Allow)
	Deny      = Outcome(report.Deny)
	WouldDeny = Outcome(report.WouldDeny) // forwarded, because of [Config.Observe]
)

// The reasons that the proxy adds to those of package authz.
const (
	// Handshakes.
	HandshakeOK     = report.HandshakeOK
	GatewayRefused  = report.GatewayRefused
	GatewayDown     = report.GatewayDown
	BadKey          = report.BadKey
	NotConnect      = report.NotConnect
	TimedOut        = report.TimedOut
	Abandoned       = report.Abandoned
	ConnectionLimit = report.ConnectionLimit
	GatewayTooOld   = report.GatewayTooOld // for a key that is bound to an agent

	// Requests and handshakes.
	RateLimited = report.RateLimited
	Stopping    = report.Stopping

	// Requests of a key that is bound to an agent.
	TooManyOpen    = report.TooManyOpen
	AnsweredForUI  = report.AnsweredForUI
	OutsideModels  = report.OutsideModels
	WidenedSession = report.WidenedSession // its rights or its folder are wider than its agent's

	// Requests of a private or a per-user key.
	NoUser      = report.NoUser
	Blocked     = report.Blocked
	BudgetSpent = report.BudgetSpent
	TooManyRuns = report.TooManyRuns
	CannotCount = report.CannotCount // the proxy cannot count tokens now
	Uncounted   = report.Uncounted   // the gateway reports no usage for such a call

	// Closes, besides BadFrame and TooBig.
	Revoked         = report.Revoked
	Expired         = report.Expired
	Stalled         = report.Stalled
	TooManyRefusals = report.TooManyRefusals
	NoMemory        = report.NoMemory
	Displaced       = report.Displaced     // by another's connection, at the limit
	InternalError   = report.InternalError // a panic

	// Invalid frames.
	SecondConnect = report.SecondConnect
	BadFrame      = report.BadFrame
	TooBig        = report.TooBig

	// Sign-ins.
	SignedIn     = report.SignedIn
	SignedOut    = report.SignedOut // by the person or by the provider; a close too
	SignInFailed = report.SignInFailed
	NoKeyMatches = report.NoKeyMatches

	// HTTP.
	PublicRoute = report.PublicRoute
	UIRoute     = report.UIRoute
	OpenAIRoute = report.OpenAIRoute
	TicketRoute = report.TicketRoute
	OpenedRoute = report.OpenedRoute
	TokenRoute  = report.TokenRoute
	ClosedRoute = report.ClosedRoute
	BadRequest  = report.BadRequest
)

// Stats are a proxy's totals.
type Stats struct {
	Connections      int    // open now
	BufferedBytes    int    // of the memory for messages being assembled, in use now
	BytesFromClients uint64 // on WebSocket connections, framing included
	BytesFromGateway uint64
	UpstreamErrors   uint64 // failures to reach the gateway, and connections that it lost
	Panics           uint64 // each of which ended one connection or request
}
