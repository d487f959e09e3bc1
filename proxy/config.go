package proxy

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/internal/admit/routes"
	"methodgate/internal/report"
)

// Config describes a [Proxy]. The zero value enforces the baseline rules in
// front of a gateway on 127.0.0.1:18789.
type Config struct {
	// Upstream is the gateway: a ws, wss, http or https URL with no path.
	Upstream *url.URL

	// UpstreamTLS verifies a wss or https gateway. If nil, the system's roots do.
	UpstreamTLS *tls.Config

	// UpstreamToken, the gateway's shared token or password, turns key mode on: only the
	// policy's keys get in, and the proxy authenticates at the gateway for them.
	UpstreamToken string

	// Policy decides every request until [Proxy.SetPolicy] replaces it.
	Policy *authz.Policy

	// Observe forwards what the policy would refuse, and reports it as
	// would_deny. In key mode it does so only for what a budget would refuse.
	Observe bool

	// TrustedProxies are the peers, besides loopback, whose forwarding and
	// identity headers are believed.
	TrustedProxies []netip.Prefix

	// HTTPAllow lists the plain HTTP routes that pass with their credentials.
	HTTPAllow []routes.Route

	// HTTPHeaders names request headers that pass on those routes, besides the
	// ones that the gateway and its bundled channels read.
	HTTPHeaders []string

	// BasePath is the Control UI's, if the gateway serves it under one.
	BasePath string

	// CORSOrigins are the origins whose pages may call the OpenAI routes.
	CORSOrigins []string

	// StateDir is the folder for the tokens that people have spent, and for their sign-ins. It is made once
	// the policy has a private or a per-user key. If it is empty, both are kept only in
	// memory, and the totals are counted again from the gateway at each start.
	StateDir string

	// TimeZone says where budgets' days and months begin. If nil, it is UTC.
	TimeZone *time.Location

	// NotifyURL, if set, gets a POST when a budget gets low or is spent, and when a health condition begins or ends.
	NotifyURL *url.URL
	// SignIn, if set, lets people in with their account at an OpenID provider. It needs key mode.
	SignIn *SignIn

	// Handlers answer allowed requests in the gateway's place, by method. A
	// handler does not change who may call its method.
	Handlers map[string]Handler

	Limits   Limits
	Observer report.Observer       // may be nil
	OnAnswer report.AnswerObserver // may be nil
	Logger   *slog.Logger          // nothing is logged if nil
}

// Limits bound what a peer can cost. A zero field takes its default.
type Limits struct {
	Descriptors  int           // that the process may have open, which can lower Connections; no limit by default
	Connections  int           // WebSocket connections that have signed in
	MessageBytes int           // one client message after the handshake
	BufferBytes  int           // all messages being assembled; at least twice MessageBytes
	Handshake    time.Duration // from the upgrade to hello-ok
	Stall        time.Duration // a peer that stops reading, or stops in the middle of a message
}

// The defaults of [Limits]. BufferBytes grows with MessageBytes if it must.
const (
	defaultConnections  = 10_000
	defaultMessageBytes = 25 << 20
	defaultBufferBytes  = 64 << 20
	defaultHandshake    = 15 * time.Second
	defaultStall        = 30 * time.Second
)

func (c Config) withDefaults() (Config, error) {
	c.Upstream = cmp.Or(c.Upstream, &url.URL{Scheme: "ws", Host: "127.0.0.1:18789"})
	c.TimeZone = cmp.Or(c.TimeZone, time.UTC)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))

	limits := &c.Limits
	limits.Connections = cmp.Or(limits.Connections, defaultConnections)
	limits.MessageBytes = cmp.Or(limits.MessageBytes, defaultMessageBytes)
	limits.BufferBytes = cmp.Or(limits.BufferBytes, max(defaultBufferBytes, 2*limits.MessageBytes))
	limits.Handshake = cmp.Or(limits.Handshake, defaultHandshake)
	limits.Stall = cmp.Or(limits.Stall, defaultStall)
	if min(limits.Connections, limits.MessageBytes) < 0 || min(limits.Handshake, limits.Stall) < 0 {
		return c, errors.New("a limit is negative")
	}
	if limits.BufferBytes < 2*limits.MessageBytes {
		return c, fmt.Errorf("a buffer of %d bytes is less than two messages of %d", limits.BufferBytes, limits.MessageBytes)
	}

	var err error
	c.CORSOrigins = slices.Clone(c.CORSOrigins)
	for i, origin := range c.CORSOrigins {
		c.CORSOrigins[i], err = routes.ParseOrigin(origin)
		if err != nil {
			return c, err
		}
	}
	if c.Policy == nil {
		c.Policy, err = authz.NewPolicy(authz.Config{})
	}
	return c, err
}
