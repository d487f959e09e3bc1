package web

import (
	"context"
	"net/http"
	"sync/atomic"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/headers"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// serveKey takes a key's allowed request to the gate, and forwards it with a credential of the gateway's.
func (s *Server) serveKey(exchange *exchange, caller *authn.Caller) {
	config := &s.config
	ctx, cancel := context.WithCancelCause(exchange.out.Context())
	defer cancel(nil)
	defer s.recordCut(ctx, exchange.event)
	exchange.tenant = &tenant{route: exchange.target, cancel: cancel}
	exchange.out = exchange.out.WithContext(ctx)
	if refused := s.follow(exchange, caller); refused != nil {
		s.refuse(exchange, refused)
		return
	}

	options := headers.Options{Opened: exchange.target.class == openAI, Ceiling: config.Auth.Ceiling()}
	exchange.out.Header = config.Headers.ForGateway(exchange.in, exchange.from, options)
	strip(exchange.out, config.Headers, ticket{})
	exchange.out.Header.Del(apiKeyHeader)
	exchange.transport = &keyedTransport{
		gateway:          config.Gateway,
		report:           config.Report,
		mediaNeedsSecret: &s.mediaNeedsSecret,
		routes:           config.Routes,
		route:            exchange.target,
		key:              caller.Who.Key,
		who:              config.Gateway.Identity(caller.Who.Key, caller.Policy),
	}
	if refused := s.admit(exchange, caller); refused != nil {
		s.refuse(exchange, refused)
		return
	}
	config.Report.Record(exchange.event)
	switch {
	case exchange.absent:
		http.NotFound(exchange.w, exchange.in)
	case exchange.local != nil:
		writeJSON(exchange.w, exchange.local)
	default:
		s.forward(exchange)
	}
}

func (s *Server) admit(exchange *exchange, caller *authn.Caller) *refusal.Refusal {
	if caller.Confinement == nil {
		return s.config.Gate.Count(caller)
	}
	if exchange.target.class == ui {
		return s.confineUI(exchange, caller)
	}
	return s.confineRequest(exchange, caller)
}

// follow has the request ended when the caller no longer could make it. It may be called again,
// once the request has named its user.
func (s *Server) follow(exchange *exchange, caller *authn.Caller) *refusal.Refusal {
	exchange.lease.Release()
	lease, err := s.config.Auth.Lease(caller.Login, exchange.tenant)
	exchange.lease = lease
	if err != nil {
		return authn.Refusal(err)
	}
	return nil
}

// A tenant is a key's request while it lasts.
type tenant struct {
	route  target
	cancel context.CancelCauseFunc
	caller atomic.Pointer[authn.Caller]
}

// Renewed ends a request that the new policy would refuse.
func (t *tenant) Renewed(caller *authn.Caller) {
	t.caller.Store(caller)
	if !decideKey(t.route, caller).decision.Allow {
		t.cancel(authn.ErrRevoked)
	}
}

// Ended ends the request.
func (t *tenant) Ended(cause error) { t.cancel(cause) }

// recordCut reports a request that ended because its key did.
func (s *Server) recordCut(ctx context.Context, event *report.Event) {
	cause := context.Cause(ctx)
	reason := authn.ReasonFor(cause)
	if reason == "" {
		return
	}
	event.Kind = report.Close
	event.Outcome = report.Deny
	event.Decision = authz.Decision{Reason: reason, Message: cause.Error()}
	s.config.Report.Record(event)
}
