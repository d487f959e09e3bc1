// Package proxy stands between clients and an OpenClaw gateway. It reads every
// request whole, asks an [authz.Policy], and forwards the same bytes or answers
// with a refusal. That job is one short function: judge, in internal/socket/judge.go.
//
// What the example of [Handler] uses stays as it is from one release to the next. The rest serves the
// methodgate command, and may change.
//
// All methods of [Proxy] are safe for concurrent use.
package proxy

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strings"
	"sync"

	"methodgate/authz"
	"methodgate/internal/admit"
	"methodgate/internal/admit/agentcheck"
	"methodgate/internal/admit/routes"
	"methodgate/internal/authn"
	"methodgate/internal/authn/pages"
	"methodgate/internal/authn/sso"
	"methodgate/internal/headers"
	"methodgate/internal/jobs"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/report/health"
	"methodgate/internal/report/notify"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/account"
	"methodgate/proxy/internal/httperror"
	"methodgate/proxy/internal/memory"
	"methodgate/proxy/internal/owner"
	"methodgate/proxy/internal/preauth"
	"methodgate/proxy/internal/socket"
	"methodgate/proxy/internal/uistubs"
	"methodgate/proxy/internal/web"
)

// A Proxy is an [http.Handler] for the gateway's whole port.
type Proxy struct {
	limits   Limits
	proxies  authn.Proxies
	auth     *authn.Authority
	gateway  *upstream.Gateway
	memory   *memory.Pool
	report   *report.Reporter
	listener *preauth.Server
	sockets  *socket.Server
	web      *web.Server
	gate     *admit.Gate
	agents   *agentcheck.Monitor
	people   *userServices
	sso      *sso.Service    // nil with no sign-in
	account  *account.Server // nil with no keys
	owner    *owner.Server   // likewise
	notifier *notify.Sender  // nil with no address
	routes   *routes.Table
	site     pages.Site
	serving  sync.Once
	tasks    *tasks
}

// New returns a proxy. It does not contact the gateway.
func New(config Config) (*Proxy, error) {
	config, err := config.withDefaults()
	if err != nil {
		return nil, err
	}
	limits := config.Limits
	capacity := preauth.Fit(limits.Connections, limits.Descriptors)
	limits.Connections = capacity.Connections
	keyMode := config.UpstreamToken != ""

	gateway, err := upstream.New(config.Upstream, config.UpstreamTLS, limits.Handshake)
	if err != nil {
		return nil, err
	}
	observer := config.Observer
	var activity *owner.Activity
	if keyMode {
		activity = owner.NewActivity()
		observer = func(event *report.Event) {
			activity.Observe(event)
			if config.Observer != nil {
				config.Observer(event)
			}
		}
	}
	reporter := report.New(observer, config.Logger)
	notifier := notify.New(config.NotifyURL, config.Logger)
	reporter.Health.OnChange = func(condition health.Condition, holds bool) { notifier.Send(notify.OfCondition(condition, holds)) }
	reporter.OnAnswer = config.OnAnswer
	gateway.Health = reporter.Health
	gateway.SetSecret(config.UpstreamToken)
	headerTable, err := headers.New(config.HTTPHeaders)
	if err != nil {
		return nil, err
	}
	routeTable, err := routes.NewTable(config.BasePath, config.HTTPAllow)
	if err != nil {
		return nil, err
	}
	// The gateway's messages are held too, and are not the owner's to shrink.
	largest := max(limits.MessageBytes, min(defaultMessageBytes, limits.BufferBytes/2))
	proxy := &Proxy{
		limits:   limits,
		proxies:  config.TrustedProxies,
		gateway:  gateway,
		memory:   memory.New(limits.BufferBytes, largest, limits.Stall),
		report:   reporter,
		tasks:    newTasks(),
		notifier: notifier,
		routes:   routeTable,
		site:     pages.Site{Base: routeTable.Base()},
	}
	if err := proxy.setAuthority(config); err != nil {
		return nil, err
	}
	auth := proxy.auth
	gateway.Policy = auth.Policy
	proxy.people = newUserServices(config, proxy)
	proxy.agents = agentcheck.New(agentcheck.Config{Call: gateway.Call, Policy: auth.Policy, Report: reporter})
	gateway.OnChange = proxy.agents.Changed
	proxy.gate = admit.New(admit.Config{
		Auth:    auth,
		Gateway: gateway,
		Ledger:  proxy.people.ledger,
		Agents:  proxy.agents,
		Jobs:    &jobs.API{Gateway: gateway},
		Report:  reporter,
		Observe: config.Observe,
	})
	proxy.listener = preauth.NewServer(proxy, capacity, limits.Handshake, config.Logger)
	stubs := &uistubs.Stubs{Ledger: proxy.people.ledger, Gate: proxy.gate, Zone: config.TimeZone, Site: proxy.site}
	proxy.sockets = socket.NewServer(socket.Config{
		Auth:             auth,
		Gateway:          gateway,
		Headers:          headerTable,
		Memory:           proxy.memory,
		Report:           proxy.report,
		Handlers:         socketHandlers(config.Handlers, proxy.people.ledger),
		Stubs:            stubHandlers(stubs),
		Feed:             proxy.people.feed,
		Events:           proxy.people.events,
		Gate:             proxy.gate,
		KeyMode:          keyMode,
		MaxConnections:   limits.Connections,
		MaxMessageBytes:  limits.MessageBytes,
		HandshakeTimeout: limits.Handshake,
		StallTimeout:     limits.Stall,
	})
	proxy.web = web.NewServer(web.Config{
		Auth:         auth,
		Gateway:      gateway,
		Headers:      headerTable,
		Routes:       routeTable,
		Memory:       proxy.memory,
		Report:       proxy.report,
		Gate:         proxy.gate,
		KeyMode:      keyMode,
		CORSOrigins:  config.CORSOrigins,
		MaxBodyBytes: limits.MessageBytes,
		StallTimeout: limits.Stall,
	})
	if keyMode {
		proxy.addPages(activity, config.TimeZone)
	}
	return proxy, nil
}

// setAuthority gives the proxy a verifier for each kind of credential.
func (p *Proxy) setAuthority(config Config) (err error) {
	secret := p.gateway.Secret
	verifiers := []authn.Verifier{authn.VerifyKey, authn.VerifySharedToken(secret), authn.VerifyToken(secret), authn.VerifyBrowser(secret)}
	switch {
	case config.SignIn != nil:
		p.sso, err = p.newSSO(config)
		if err != nil {
			return err
		}
		p.auth = authn.New(config.Policy, append(verifiers, p.sso.Verify)...)
		p.sso.Serves(p.auth)
	case config.Observe && config.UpstreamToken == "":
		p.auth = authn.NewObserving(config.Policy)
	default:
		p.auth = authn.New(config.Policy, verifiers...)
	}
	return nil
}

// Serve accepts connections on l, with bounds on headers and on peers that have
// not authenticated, until [Proxy.Shutdown] makes it return [http.ErrServerClosed].
func (p *Proxy) Serve(l net.Listener) error {
	p.serving.Do(p.start)
	return p.listener.Serve(l)
}

func (p *Proxy) start() {
	p.followPolicy()
	if p.gateway.Secret() != "" {
		p.tasks.start(p.agents.Run)
	}
	if p.notifier != nil {
		p.tasks.start(p.notifier.Run)
	}
	if p.sso != nil {
		p.tasks.start(p.sso.Run)
	}
}

func (p *Proxy) followPolicy() {
	if p.gateway.Secret() != "" {
		p.people.follow(p.Policy(), p.tasks)
	}
}

// ServeHTTP serves WebSocket upgrades and plain HTTP alike.
func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	defer p.report.Recover("a request", func() { panic(http.ErrAbortHandler) }) // which closes its connection
	p.serving.Do(p.start)
	from, err := p.proxies.Locate(r)
	if err == nil && !strings.HasPrefix(r.URL.Path, "/") {
		err = errors.New("the request target must be a path")
	}
	if err != nil {
		event := report.NewHTTP(from.Addr, r.Method, r.URL.EscapedPath())
		httperror.Refuse(w, httperror.BadRequest(refusal.Invalid, err.Error()), p.report, event)
		return
	}
	if from.Forwarded && !from.Trusted {
		p.report.UntrustedProxy(from.Addr)
	}
	upgrade := socket.IsUpgrade(r)
	slot, undo := p.listener.Charge(w, r, from.Addr)
	if slot == nil {
		event := report.NewHTTP(from.Addr, r.Method, r.URL.EscapedPath())
		if upgrade {
			event = socket.NewEvent(from)
		}
		const message = "too many connections from this address have not signed in"
		httperror.Refuse(w, refusal.Postpone(report.ConnectionLimit, message), p.report, event)
		return
	}
	taken := false
	defer func() {
		if !taken {
			undo()
		}
	}()
	if p.servePages(w, r, &from) {
		return
	}
	if upgrade {
		taken = p.sockets.Upgrade(w, r, from, slot)
		return
	}
	p.web.Serve(w, r, from)
}

// Shutdown stops accepting, and waits until the answers in flight have arrived
// or ctx ends. Then it closes every client with 1012 and waits, for two seconds
// at most, until the connections are gone.
func (p *Proxy) Shutdown(ctx context.Context) {
	p.gate.Stop()
	p.listener.Shutdown(ctx)
	p.sockets.Drain(ctx)
	p.tasks.stop()
	if p.sso != nil {
		p.sso.Close()
	}
	p.gateway.Close()
}

// Ready returns nil while the gateway takes traffic and the proxy is not stopping.
func (p *Proxy) Ready(ctx context.Context) error {
	if p.gate.Stopping() {
		return errors.New("stopping")
	}
	return p.gateway.Ready(ctx)
}

// Policy returns the policy in force.
func (p *Proxy) Policy() *authz.Policy { return p.auth.Policy() }

// SetPolicy puts a policy in force, on open connections too. It closes those
// whose key is gone, has expired, or has another role or agent, or other scopes or sessions.
func (p *Proxy) SetPolicy(policy *authz.Policy) {
	p.auth.SetPolicy(policy)
	p.gate.Forget(policy)
	p.agents.Changed()
	p.followPolicy()
}

// SetUpstreamToken replaces the gateway's token for new connections. It does
// nothing outside key mode, or with an empty token.
func (p *Proxy) SetUpstreamToken(token string) {
	if p.gateway.Secret() != "" && token != "" {
		p.gateway.SetSecret(token)
	}
}

// Stats returns the proxy's totals.
func (p *Proxy) Stats() report.Stats {
	stats := p.report.Stats()
	stats.Connections = p.sockets.Connections()
	stats.MaxConnections = p.limits.Connections
	stats.Waiting = p.gate.Waiting()
	stats.BufferedBytes = p.memory.InUse()
	return stats
}

// InFlight returns how many requests on sockets await their last answer.
func (p *Proxy) InFlight() int { return p.sockets.InFlight() }

// KeyConnections returns how many WebSockets are open with each key that has any, by its name.
func (p *Proxy) KeyConnections() map[string]int { return p.sockets.KeyConnections() }
