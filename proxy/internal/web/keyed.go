package web

import (
	"cmp"
	"context"
	"net/http"

	"methodgate/authz"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/headers"
	"methodgate/proxy/internal/httperror"
	"methodgate/proxy/internal/report"
)

// serveKey takes a key's allowed request through the steps after the policy, and
// forwards it with a credential of the gateway's.
func (s *Server) serveKey(exchange *exchange, caller *authn.Caller) {
	config := &s.config
	if s.throttle(exchange, caller) {
		return
	}
	ctx, stop := s.streams.follow(exchange.out.Context(), exchange.target, caller)
	defer stop()
	defer s.recordCut(ctx, exchange.event)

	exchange.out = exchange.out.WithContext(ctx)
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
	if caller.Confinement != nil {
		if failure := s.confineRequest(exchange, caller); failure != nil {
			exchange.event.Decision.Rule = cmp.Or(failure.Rule, "key agent")
			s.refuse(exchange, failure)
			return
		}
	}
	config.Report.Record(exchange.event)
	s.forward(exchange)
}

// throttle reports whether it has refused a request that is over its key's rate.
func (s *Server) throttle(exchange *exchange, caller *authn.Caller) bool {
	wait := caller.Throttle()
	if wait == 0 {
		return false
	}
	exchange.event.Decision.Rule = "key rate"
	s.refuse(exchange, &httperror.Error{
		Status:     http.StatusTooManyRequests,
		Reason:     report.RateLimited,
		Message:    "rate limit exceeded for this key",
		RetryAfter: wait,
	})
	return true
}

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
