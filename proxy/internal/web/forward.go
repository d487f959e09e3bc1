package web

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httputil"

	"methodgate/internal/authn"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/proxy/internal/httperror"
)

// forward sends a request that has been judged and prepared, and relays the answer.
func (s *Server) forward(exchange *exchange) {
	gateway := s.config.Gateway.URL
	relay := &httputil.ReverseProxy{
		Transport: exchange.transport,
		ErrorLog:  slog.NewLogLogger(s.config.Report.Log.Handler(), slog.LevelDebug),
		Rewrite: func(r *httputil.ProxyRequest) {
			// In has been cleaned by our own rules, so undo the default cleaning.
			r.Out.Header = r.In.Header
			r.Out.URL.RawQuery = r.In.URL.RawQuery
			r.Out.URL.Scheme = gateway.Scheme
			r.Out.URL.Host = gateway.Host
			r.Out.URL.User = nil
			r.Out.Trailer = nil
		},
		ModifyResponse: func(resp *http.Response) error {
			exchange.answered = true
			exchange.run.Relayed()
			s.config.Report.CheckAttribution(resp)
			if resp.StatusCode == http.StatusUnauthorized && exchange.request.Caller == nil && len(secretsOf(exchange.out)) > 0 {
				s.config.Report.WrongCredentials.Add(1)
			}
			exchange.route.Content.Sandbox(resp.Header)
			if exchange.editAnswer == nil {
				return nil
			}
			return exchange.editAnswer(resp)
		},
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, err error) { s.failed(exchange, err) },
	}
	relay.ServeHTTP(exchange.w, exchange.out)
	if exchange.answered && exchange.out.Context().Err() == nil { // an answer that is cut short ends in a panic
		exchange.run.Finished()
	}
}

// writeJSON sends an answer of the sidecar's own.
func writeJSON(w http.ResponseWriter, body []byte) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_, _ = w.Write(body) // a client that has left needs no answer
}

// failed answers a request that got no answer from the gateway.
func (s *Server) failed(exchange *exchange, err error) {
	cause := context.Cause(exchange.out.Context())
	own, isOwn := errors.AsType[*refusal.Refusal](err)
	switch {
	case isOwn:
		own = new(*own)
		own.Reason = cmp.Or(own.Reason, report.GatewayDown)
		s.recordClose(exchange, own)
		exchange.refuse(own)
	case authn.ReasonFor(cause) != "": // which forwardForKey records
		exchange.refuse(authn.Refusal(cause))
	case exchange.body.fault() != nil:
		s.recordClose(exchange, exchange.body.fault())
		exchange.refuse(exchange.body.fault())
	default:
		if cause == nil {
			s.config.Report.Unreachable(err)
		}
		exchange.refuse(httperror.BadGateway())
	}
}
