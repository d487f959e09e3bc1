// Package proxy stands between clients and an OpenClaw gateway. It reads every
// request whole, asks an [authz.Policy], and forwards the same bytes or answers
// with a refusal.
//
// All methods of [Proxy] are safe for concurrent use.
package proxy

import (
	"context"
	"errors"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/budget"
	"methodgate/proxy/internal/httpgate"
	"methodgate/proxy/internal/intercept"
)

// A Proxy is an [http.Handler] for the gateway's whole port.
type Proxy struct {
	limits   Limits
	auth     *authn.Authority
	gateway  *upstream.Gateway
	budget   *budget.Budget
	report   *reporter
	registry *registry
	server   *server
	sockets  *socketServer
	web      *webServer
}

// New returns a proxy. It does not contact the gateway.
func New(c Config) (*Proxy, error) {
	c, err := c.withDefaults()
	if err != nil {
		return nil, err
	}
	gateway, err := upstream.New(c.Upstream, c.UpstreamTLS, c.Limits.Handshake)
	if err != nil {
		return nil, err
	}
	gateway.SetSecret(c.UpstreamToken)
	auth := &authn.Authority{Keys: c.UpstreamToken != "", Proxies: c.TrustedProxies}
	auth.SetPolicy(c.Policy)
	var opened []httpgate.Route
	for _, r := range c.HTTPAllow {
		opened = append(opened, r.route)
	}
	gate, err := httpgate.New(auth.Keys, c.BasePath, opened, c.HTTPHeaders)
	if err != nil {
		return nil, err
	}
	handlers := map[string]Handler{authz.WhoAmI: whoAmI}
	maps.Copy(handlers, c.Handlers)

	l := c.Limits
	// The gateway's messages are held too, and are not the owner's to shrink.
	memory := budget.New(l.BufferBytes, max(l.MessageBytes, min(DefaultMessageBytes, l.BufferBytes/2)), l.Stall)
	p := &Proxy{limits: l, auth: auth, gateway: gateway, budget: memory, report: newReporter(c), registry: newRegistry(auth, l.Connections, c.Observe)}
	shared := services{auth: auth, gateway: gateway, gate: gate, hellos: new(intercept.Hellos), registry: p.registry, report: p.report, limits: l, observe: c.Observe}
	p.sockets = &socketServer{services: shared, budget: memory, rules: requestRules{handlers: handlers, maxBytes: l.MessageBytes, observe: c.Observe}}
	p.web = &webServer{services: shared}
	p.server = newServer(p, l, c.Logger)
	return p, nil
}

// services are what it takes to let a client in, on a socket or over HTTP.
type services struct {
	auth     *authn.Authority
	gateway  *upstream.Gateway
	gate     *httpgate.Gate
	hellos   *intercept.Hellos
	registry *registry
	report   *reporter
	limits   Limits
	observe  bool
}

// ceiling returns the most that the gateway is told to grant.
func (s *services) ceiling() authz.Scopes {
	if s.observe {
		return authz.Admin
	}
	return s.auth.Policy().Ceiling()
}

// Serve accepts connections on l, with bounds on headers and on peers that have
// not signed in, until [Proxy.Shutdown] makes it return [http.ErrServerClosed].
func (p *Proxy) Serve(l net.Listener) error { return p.server.serve(l) }

// ServeHTTP serves WebSocket upgrades and plain HTTP alike.
func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	from, err := p.auth.Locate(r)
	e := &Event{Kind: HTTP, Client: &Client{Addr: from.Addr}, Method: []byte(r.Method), Path: r.URL.EscapedPath()}
	if err == nil && !strings.HasPrefix(r.URL.Path, "/") {
		err = errors.New("the request target must be a path")
	}
	if err != nil {
		p.report.refuseHTTP(w, e, &httpError{status: http.StatusBadRequest, reason: BadRequest, code: frames.InvalidRequest, message: err.Error()})
		return
	}
	if from.Forwarded && !from.Trusted {
		p.report.untrustedProxy(from.Addr)
	}
	upgrade := isUpgrade(r)
	if upgrade {
		e = &Event{Kind: Handshake, Client: e.Client}
	}
	ticket, done := p.server.enter(w, r, from.Addr)
	switch {
	case ticket == nil:
		p.report.refuseHTTP(w, e, tooManyConnections("too many connections from this address have not signed in"))
	case !upgrade:
		defer done()
		p.web.serve(w, r, from, e)
	case !p.sockets.serve(w, r, from, e, ticket):
		done()
	}
}

// Shutdown stops accepting, and waits until the answers in flight have arrived
// or ctx ends. Then it closes every client with 1012 and waits, for two seconds
// at most, until the connections are gone.
func (p *Proxy) Shutdown(ctx context.Context) {
	p.sockets.rules.stopping.Store(true)
	p.server.shutdown(ctx)
	const poll = 10 * time.Millisecond
	for ctx.Err() == nil && slices.ContainsFunc(p.registry.list(), (*session).busy) {
		time.Sleep(poll)
	}
	for _, s := range p.registry.list() {
		s.end(restarting())
	}
	for deadline := time.Now().Add(closeGrace + 10*poll); p.registry.count() > 0 && time.Now().Before(deadline); {
		time.Sleep(poll)
	}
	p.gateway.Transport.CloseIdleConnections()
}

// Ready returns nil while the gateway takes traffic and the proxy is not stopping.
func (p *Proxy) Ready(ctx context.Context) error {
	if p.sockets.rules.stopping.Load() {
		return errors.New("stopping")
	}
	return p.gateway.Ready(ctx)
}

// Policy returns the policy in force.
func (p *Proxy) Policy() *authz.Policy { return p.auth.Policy() }

// SetPolicy puts a policy in force, on open connections too. It closes those
// whose key is gone, has expired, or has another role, agent or other scopes.
func (p *Proxy) SetPolicy(policy *authz.Policy) { p.registry.setPolicy(policy) }

// SetUpstreamToken replaces the gateway's token for new connections. It does
// nothing outside key mode, or with an empty token.
func (p *Proxy) SetUpstreamToken(token string) {
	if p.auth.Keys && token != "" {
		p.gateway.SetSecret(token)
	}
}

// Stats returns the proxy's totals.
func (p *Proxy) Stats() Stats {
	return Stats{
		Connections:      p.registry.count(),
		BufferedBytes:    p.budget.InUse(),
		BytesFromClients: p.report.fromClients.Load(),
		BytesFromGateway: p.report.fromGateway.Load(),
		UpstreamErrors:   p.report.upstreamErrors.Load(),
	}
}

// Limits returns the limits in force, with their defaults filled in.
func (p *Proxy) Limits() Limits { return p.limits }
