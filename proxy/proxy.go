// Package proxy stands between clients and an OpenClaw gateway. It reads every
// request whole, asks an [authz.Policy], and forwards the same bytes or answers
// with a refusal.
//
// All methods of [Proxy] are safe for concurrent use.
package proxy

import (
	"context"
	"encoding/json"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
)

// A Proxy is an [http.Handler] for the gateway's whole port.
type Proxy struct {
	cfg       Config
	log       *slog.Logger
	policy    atomic.Pointer[authz.Policy]
	token     atomic.Pointer[string] // nil outside key mode
	stopping  atomic.Bool
	server    *http.Server
	transport *http.Transport
	web       *httputil.ReverseProxy
	buffers   bufferPool
	budget    *budget
	attempts  attempts
	notices   notices

	httpConns, upgrades                      atomic.Int64
	lastConn                                 atomic.Uint64
	fromClients, fromGateway, upstreamErrors atomic.Uint64

	mu       sync.Mutex // also orders policy changes against handshakes
	sessions map[*session]struct{}
	limiters map[authz.Hash]*keyLimiter
}

// New returns a proxy. It does not contact the gateway.
func New(c Config) (*Proxy, error) {
	c, err := c.withDefaults()
	if err != nil {
		return nil, err
	}
	handlers := map[string]Handler{authz.WhoAmI: whoAmI}
	maps.Copy(handlers, c.Handlers)
	c.Handlers = handlers

	p := &Proxy{
		cfg:      c,
		log:      c.Logger,
		budget:   newBudget(c.Limits),
		sessions: map[*session]struct{}{},
		limiters: map[authz.Hash]*keyLimiter{},
	}
	p.policy.Store(c.Policy)
	p.cfg.Policy = nil // only p.policy stays current
	if c.UpstreamToken != "" {
		p.token.Store(&c.UpstreamToken)
	}
	p.transport = p.newTransport()
	p.web = p.newReverseProxy()
	p.server = &http.Server{
		Handler:                      p,
		ReadHeaderTimeout:            c.Limits.Handshake,
		IdleTimeout:                  2 * time.Minute,
		MaxHeaderBytes:               maxHeaderBytes,
		DisableGeneralOptionsHandler: true,
		ConnState:                    p.countHTTPConn,
		ErrorLog:                     slog.NewLogLogger(c.Logger.Handler(), slog.LevelDebug),
	}
	return p, nil
}

// Serve accepts connections on l, with bounds on headers and idle peers, until
// [Proxy.Shutdown] makes it return [http.ErrServerClosed].
func (p *Proxy) Serve(l net.Listener) error { return p.server.Serve(l) }

// countHTTPConn bounds the connections that are not WebSockets, or not yet.
func (p *Proxy) countHTTPConn(c net.Conn, state http.ConnState) {
	const headroom = 128 // so that a full proxy can still say that it is full
	switch state {
	case http.StateNew:
		if p.httpConns.Add(1) > int64(p.cfg.Limits.Connections+headroom) {
			hangUp(c)
		}
	case http.StateHijacked, http.StateClosed:
		p.httpConns.Add(-1)
	case http.StateActive, http.StateIdle:
	}
}

// Shutdown stops accepting, and waits until the answers in flight have arrived
// or ctx ends. Then it closes every client with 1012 and waits, for two seconds
// at most, until the connections are gone.
func (p *Proxy) Shutdown(ctx context.Context) {
	p.stopping.Store(true)
	if err := p.server.Shutdown(ctx); err != nil {
		_ = p.server.Close() // cuts the HTTP requests that outlasted ctx
	}
	const poll = 10 * time.Millisecond
	for ctx.Err() == nil && slices.ContainsFunc(p.snapshot(), (*session).busy) {
		time.Sleep(poll)
	}
	for _, s := range p.snapshot() {
		s.endLater(restarting())
	}
	for deadline := time.Now().Add(closeGrace + 10*poll); len(p.snapshot()) > 0 && time.Now().Before(deadline); {
		time.Sleep(poll)
	}
	p.transport.CloseIdleConnections()
}

func restarting() *ending {
	return &ending{code: statusServiceRestart, reason: "methodgate is stopping", result: Stopping}
}

func (p *Proxy) snapshot() []*session {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Collect(maps.Keys(p.sessions))
}

// Policy returns the policy in force.
func (p *Proxy) Policy() *authz.Policy { return p.policy.Load() }

// SetPolicy puts a policy in force, on open connections too. It closes those
// whose key is gone, has expired, or has another role or other scopes.
func (p *Proxy) SetPolicy(policy *authz.Policy) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.policy.Store(policy)
	maps.DeleteFunc(p.limiters, func(h authz.Hash, _ *keyLimiter) bool { return policy.Key(h) == nil })
	for s := range p.sessions {
		if a := s.access.Load(); a != nil && !s.grant(a.who, a.client.Device) {
			s.endLater(revoked())
		}
	}
}

func revoked() *ending {
	return &ending{code: ws.StatusPolicyViolation, reason: "unauthorized: the key was revoked, changed or has expired"}
}

// SetUpstreamToken replaces the gateway's token for new connections. It does
// nothing outside key mode, or with an empty token.
func (p *Proxy) SetUpstreamToken(token string) {
	if p.keyMode() && token != "" {
		p.token.Store(&token)
	}
}

func (p *Proxy) keyMode() bool { return p.cfg.UpstreamToken != "" }

// Stats returns the proxy's totals.
func (p *Proxy) Stats() Stats {
	return Stats{
		Connections:      int(p.upgrades.Load()),
		BufferedBytes:    p.budget.inUse(),
		BytesFromClients: p.fromClients.Load(),
		BytesFromGateway: p.fromGateway.Load(),
		UpstreamErrors:   p.upstreamErrors.Load(),
	}
}

// Limits returns the limits in force, with their defaults filled in.
func (p *Proxy) Limits() Limits { return p.cfg.Limits }

func (p *Proxy) observe(e *Event) {
	if p.cfg.Observer != nil {
		p.cfg.Observer.Observe(e)
	}
}

// refusal is the outcome of what the rules refuse.
func (p *Proxy) refusal() Outcome {
	if p.cfg.Observe {
		return WouldDeny
	}
	return Deny
}

func whoAmI(_ context.Context, call Call) (json.RawMessage, error) {
	return json.Marshal(struct {
		Role   authz.Role `json:"role"`
		Scopes []string   `json:"scopes"`
		Key    string     `json:"key,omitempty"`
	}{call.Client.Role, call.Client.Scopes.Names(), call.Client.KeyName()})
}
