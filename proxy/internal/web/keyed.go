package web

import (
	"context"
	"sync/atomic"

	"methodgate/authz"
	"methodgate/internal/admit"
	"methodgate/internal/admit/routes"
	"methodgate/internal/authn"
	"methodgate/internal/headers"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// forwardForKey sends a key's request with a credential of the gateway's.
func (s *Server) forwardForKey(exchange *exchange, decision *admit.Decision) {
	config := &s.config
	caller := exchange.request.Caller
	options := headers.Options{Opened: exchange.route.Class == routes.OpenAI, Ceiling: config.Auth.Ceiling()}
	exchange.out.Header = config.Headers.ForGateway(exchange.in, exchange.from, options)
	strip(exchange.out, config.Headers, routes.Ticket{})
	exchange.out.Header.Del(apiKeyHeader)
	exchange.transport = &keyedTransport{
		gateway:          config.Gateway,
		report:           config.Report,
		mediaNeedsSecret: &s.mediaNeedsSecret,
		routes:           config.Routes,
		route:            exchange.route,
		key:              caller.Who.Key,
		who:              config.Gateway.Identity(caller.Who.Key, caller.Policy),
	}
	if plan := decision.Plan; plan != nil {
		exchange.run = plan.Run
		if exchange.route.Class == routes.UI {
			rewriteUI(exchange, plan)
		} else {
			rewriteOpenAI(exchange, plan)
		}
	}
	defer s.recordCut(exchange)
	s.forward(exchange)
}

// renewLease has the request ended when its caller no longer could make it. It is called again
// once the request has named its user.
func (s *Server) renewLease(exchange *exchange) *refusal.Refusal {
	exchange.lease.Release()
	lease, err := s.config.Auth.Lease(exchange.request.Caller.Login, exchange.leaseHolder)
	exchange.lease = lease
	if err != nil {
		return authn.Refusal(err)
	}
	return nil
}

// A leaseHolder is a key's request while it lasts.
type leaseHolder struct {
	asked  *admit.HTTP // of which only the route and what the target names are read
	cancel context.CancelCauseFunc
	caller atomic.Pointer[authn.Caller]
}

// Renewed ends a request that the new policy would refuse.
func (h *leaseHolder) Renewed(caller *authn.Caller) {
	h.caller.Store(caller)
	if !admit.StillAllows(h.asked, caller) {
		h.cancel(authn.ErrRevoked)
	}
}

// Ended ends the request.
func (h *leaseHolder) Ended(cause error) { h.cancel(cause) }

// recordCut reports a request that was forwarded, and ended because its key did.
func (s *Server) recordCut(exchange *exchange) {
	if cause := context.Cause(exchange.out.Context()); authn.ReasonFor(cause) != "" {
		s.recordClose(exchange, authn.Refusal(cause))
	}
}

// recordClose reports why the sidecar has ended a request that the gate had let through.
func (s *Server) recordClose(exchange *exchange, why *refusal.Refusal) {
	event := *exchange.request.Event
	event.Kind = report.Close
	event.Decision = authz.Decision{}
	event.Refuse(report.Deny, why)
	s.config.Report.Record(&event)
}
