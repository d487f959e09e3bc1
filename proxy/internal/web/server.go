// Package web serves plain HTTP. It decodes a request for the gate (decode.go), changes it as the gate
// decides, and forwards it (forward.go). It knows nothing of WebSockets.
package web

import (
	"context"
	"encoding/json"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/rs/cors"

	"methodgate/internal/admit"
	"methodgate/internal/admit/routes"
	"methodgate/internal/authn"
	"methodgate/internal/authn/usertoken"
	"methodgate/internal/headers"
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
	Routes  *routes.Table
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

// An exchange is one request on its way to the gateway.
type exchange struct {
	w       writer
	in      *http.Request // as it came
	out     *http.Request // as it will go
	from    authn.Source
	body    *body
	held    *heldBody // nil unless the body has been read whole
	request admit.Request
	route   routes.Target

	// For a key's request.
	leaseHolder *leaseHolder
	lease       *authn.Lease
	run         admit.Run
	token       usertoken.Issued // which is handed out only if the gate agrees

	transport  http.RoundTripper
	editAnswer func(*http.Response) error // may be nil
	answered   bool                       // by the gateway
}

// Serve answers one request.
func (s *Server) Serve(w http.ResponseWriter, r *http.Request, from authn.Source) {
	if s.shareWithOrigin(w, r) {
		return
	}
	ctx, cancel := context.WithCancelCause(r.Context())
	defer cancel(nil)
	exchange := s.newExchange(w, r.WithContext(ctx), from)
	defer exchange.finish()

	s.decode(exchange, cancel)
	decision := s.config.Gate.Admit(ctx, &exchange.request)
	switch {
	case decision.Action == admit.Refuse:
		exchange.refuse(decision.Refusal)
	case decision.Action == admit.Answer:
		exchange.answer()
	case decision.Credentials == admit.ExchangeKey:
		s.forwardForKey(exchange, &decision)
	default:
		s.prepare(exchange, &decision)
		s.forward(exchange)
	}
}

func (s *Server) newExchange(w http.ResponseWriter, r *http.Request, from authn.Source) *exchange {
	config := &s.config
	made := &exchange{
		w:         newWriter(w, config.StallTimeout),
		in:        r,
		out:       r.Clone(r.Context()),
		from:      from,
		body:      newBody(w, r, config.MaxBodyBytes, config.StallTimeout),
		route:     config.Routes.Classify(r),
		transport: config.Gateway.Transport,
	}
	made.out.Body = made.body
	return made
}

// finish frees what the exchange holds, once it has been answered.
func (e *exchange) finish() {
	_ = e.held.Close()
	e.run.Answered(true, "")
	e.run.Relayed()
	e.lease.Release()
	e.w.limitLastWrite()
	e.body.drain()
	e.w.watchdog.Close()
}

// prepare changes a request that passes without a key, as the gate has decided.
func (s *Server) prepare(exchange *exchange, decision *admit.Decision) {
	config := &s.config
	out := exchange.out
	out.Header = config.Headers.ForGateway(exchange.in, exchange.from, headers.Options{
		Opened:   exchange.route.OpenedBy != "",
		Identity: !config.KeyMode,
		Ceiling:  config.Auth.Ceiling(),
	})
	if decision.Action == admit.Rewrite {
		out.URL.Path = config.Routes.UIPath()
		out.URL.RawPath = ""
	}
	if decision.Credentials == admit.KeepCredentials {
		return
	}
	strip(out, config.Headers, exchange.keptTicket(decision.Credentials))
	if config.KeyMode {
		// A gateway with no auth takes a request with no credential for its owner's.
		out.Header.Set(headers.Scopes, "")
		if exchange.route.Share == routes.Uploads {
			nameTicketsSession(out.URL)
		}
	}
}

// keptTicket returns the one credential that a treatment leaves, or the zero value.
func (e *exchange) keptTicket(treatment admit.Treatment) routes.Ticket {
	if treatment == admit.KeepTicket {
		return e.route.Ticket
	}
	return routes.Ticket{}
}

func (e *exchange) refuse(refused *refusal.Refusal) {
	if e.route.Class == routes.OpenAI {
		refused = new(*refused)
		refused.Wait = min(refused.Wait, time.Minute) // OpenAI's .NET library sleeps for all of it
	}
	httperror.Write(e.w, refused)
}

// answer responds in the gateway's place.
func (e *exchange) answer() {
	switch {
	case e.route.Class == routes.Tokens:
		issued, _ := json.Marshal(e.token) // a text and a time cannot fail
		writeJSON(e.w, append(issued, '\n'))
	case e.route.Share == routes.Models:
		writeJSON(e.w, describeModels(e.request.Caller.Confinement.Models, e.request.HTTP.Model))
	default:
		http.NotFound(e.w, e.in)
	}
}
