// Package web judges and forwards plain HTTP. It knows nothing of WebSockets.
//
// A request is classified by the table of routes (routes.go), decided (decide.go),
// changed as the verdict says, and forwarded (forward.go).
package web

import (
	"cmp"
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/rs/cors"

	"methodgate/internal/admit"
	"methodgate/internal/authn"
	"methodgate/internal/headers"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/httperror"
	"methodgate/proxy/internal/memory"
)

// Config is what a [Server] needs.
type Config struct {
	Auth    *authn.Authority
	Gateway *upstream.Gateway
	Headers *headers.Table
	Routes  *Routes
	Memory  *memory.Pool
	Report  *report.Reporter
	Gate    *admit.Gate

	KeyMode      bool // only the policy's keys get in
	CORSOrigins  []string
	MaxBodyBytes int
	StallTimeout time.Duration
}

// A Server serves plain HTTP. It is safe for concurrent use.
type Server struct {
	config           Config
	cors             *cors.Cors  // nil if no origin is listed
	mediaNeedsSecret atomic.Bool // see keyedTransport
}

// NewServer returns a server.
func NewServer(config Config) *Server {
	return &Server{config: config, cors: newCORS(config.CORSOrigins)}
}

// NewEvent returns the start of the record of a request.
func NewEvent(r *http.Request, from authn.Source) *report.Event {
	return &report.Event{
		Kind:   report.HTTP,
		Client: &report.Client{Addr: from.Addr},
		Method: []byte(r.Method),
		Path:   r.URL.EscapedPath(),
	}
}

// An exchange is one request on its way to the gateway.
type exchange struct {
	w      writer
	in     *http.Request // as it came
	out    *http.Request // as it will go
	from   authn.Source
	body   *body
	held   *heldBody // nil unless the body has been read whole
	target target
	event  *report.Event

	// For a key's request.
	tenant *tenant
	lease  *authn.Lease
	run    admit.Run

	transport  http.RoundTripper
	editAnswer func(*http.Response) error // may be nil
	local      rawjson.Value              // if set, the answer, for which the gateway is not asked
	absent     bool                       // likewise, a 404
	answered   bool                       // by the gateway
}

// Serve answers one request.
func (s *Server) Serve(w http.ResponseWriter, r *http.Request, from authn.Source) {
	if s.shareWithOrigin(w, r) {
		return
	}
	config := &s.config
	exchange := &exchange{
		w:         writer{ResponseWriter: w, stall: config.StallTimeout},
		in:        r,
		out:       r.Clone(r.Context()),
		from:      from,
		body:      newBody(w, r, config.MaxBodyBytes, config.StallTimeout),
		target:    config.Routes.classify(r),
		event:     NewEvent(r, from),
		transport: config.Gateway.Transport,
	}
	exchange.out.Body = exchange.body
	defer exchange.finish()

	client := s.identify(exchange)
	verdict := decide(exchange.target, client)
	exchange.event.Decision = verdict.decision
	exchange.event.Outcome = config.Auth.Outcome(verdict.decision.Allow)
	if !verdict.decision.Allow {
		exchange.event.Decision.Message = httperror.Words(verdict.refusal())
	}
	if exchange.event.Outcome == report.Deny {
		s.refuse(exchange, s.countWrongKey(client, from, verdict.refusal()))
		return
	}
	if verdict.credentials == exchangeKey {
		s.serveKey(exchange, client.caller)
		return
	}
	if verdict.credentials == issueToken {
		s.serveToken(exchange, client.caller)
		return
	}
	s.prepare(exchange, verdict)
	config.Report.Record(exchange.event)
	s.forward(exchange)
}

// countWrongKey returns the refusal to send, which is another once an address has sent too many wrong keys.
func (s *Server) countWrongKey(sender client, from authn.Source, refused *refusal.Refusal) *refusal.Refusal {
	if !sender.hasSecret || refused.Reason != report.BadKey {
		return refused
	}
	return cmp.Or(s.config.Gate.WrongKey(from.Addr), refused)
}

// finish frees what the exchange holds, once it has been answered.
func (e *exchange) finish() {
	_ = e.held.Close()
	e.run.Answered(true, "")
	e.lease.Release()
	e.w.extend()
	e.body.drain()
}

// identify works out who sends a request, and notes that in its event.
func (s *Server) identify(exchange *exchange) client {
	auth := s.config.Auth
	found := client{policy: auth.Policy(), keyMode: s.config.KeyMode}
	if !found.keyMode {
		return found
	}
	secrets := secretsOf(exchange.in)
	identify := auth.Identify
	if exchange.target.class == ui {
		identify = auth.IdentifyBrowser
	}
	credential := identify(secrets)
	if cookie := exchange.from.Cookie; cookie != "" && exchange.target.class == ui && !credential.Valid {
		credential = identify([]string{cookie})
	}
	found.hasSecret = len(secrets) > 0
	found.keyShaped = anyKeyShaped(secrets) || credential.FromProvider
	found.quoted = anyQuoted(secrets)
	found.knownKey = credential.Key != nil
	record := exchange.event.Client
	record.Key = credential.Key
	record.User = credential.User.Name
	if !credential.Valid {
		return found
	}
	login := credential.Login()
	login.KeepsDrafts = exchange.target.class == ui // and so names a session with its tag
	caller, err := auth.Admit(login)
	if err != nil { // or else it has only just been revoked
		found.blocked = errors.Is(err, authn.ErrBlocked)
		return found
	}
	found.caller = caller
	record.Role = caller.Who.Role
	record.Scopes = caller.Scopes
	return found
}

// prepare changes a request that passes without a key, as its verdict says.
func (s *Server) prepare(exchange *exchange, verdict verdict) {
	config := &s.config
	out := exchange.out
	out.Header = config.Headers.ForGateway(exchange.in, exchange.from, headers.Options{
		Opened:   exchange.target.openedBy != "",
		Identity: !config.KeyMode,
		Ceiling:  config.Auth.Ceiling(),
	})
	if verdict.servePage {
		out.URL.Path = config.Routes.Home()
		out.URL.RawPath = ""
	}
	if verdict.credentials == keepCredentials {
		return
	}
	// To remove a credential is to refuse it, which observe mode only notes.
	stripped := out.Clone(out.Context())
	removed := strip(stripped, config.Headers, verdict.ticket)
	if config.Auth.Outcome(!removed) == report.WouldDeny {
		exchange.event.Outcome = report.WouldDeny
		exchange.event.Decision.Allow = false
		exchange.event.Decision.Message = "unauthorized: its credentials would be removed"
		return
	}
	if config.KeyMode {
		// A gateway with no auth takes a request with no credential for its owner's.
		stripped.Header.Set(headers.Scopes, "")
		if exchange.target.share == ownUploads {
			nameTicketsSession(stripped.URL)
		}
	}
	exchange.out = stripped
}

func (s *Server) refuse(exchange *exchange, refused *refusal.Refusal) {
	if exchange.target.class == openAI {
		refused.Wait = min(refused.Wait, time.Minute) // OpenAI's .NET library sleeps for all of it
	}
	httperror.Refuse(exchange.w, refused, s.config.Report, exchange.event)
}
