package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"os"
	"slices"
	"strings"
	"sync/atomic"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/httpgate"
)

// A webServer judges and forwards plain HTTP, by the classes in httpgate's table.
type webServer struct {
	services
	mediaNeedsSecret atomic.Bool // see keyedTransport
}

func (v *webServer) serve(w http.ResponseWriter, r *http.Request, from authn.Source, e *Event) {
	t, body := v.gate.Classify(r), httpgate.NewBody(w, r, v.limits.MessageBytes, v.limits.Stall)
	x := &exchange{w: httpgate.Writer{ResponseWriter: w, Stall: v.limits.Stall}, out: r.Clone(r.Context()), body: body, event: e, transport: v.gateway.Transport}
	defer x.w.Extend()
	x.out.Body = body

	key, valid := v.auth.Key(httpgate.Secrets(r))
	takesKey := t.Class == httpgate.OpenAI || t.Class == httpgate.UI && (key == nil || key.Agent == "" || !t.Ticketed)
	if valid && takesKey {
		x.out.Header = v.gate.Header(r, from, t.Class == httpgate.OpenAI, v.ceiling())
		v.serveKey(x, t, key)
		return
	}
	e.Client.Key = key
	x.out.Header = v.gate.Header(r, from, t.OpenedBy != "", v.ceiling())
	failure := v.judge(x.out, t, e)
	switch {
	case failure != nil && !v.observe:
		v.report.refuseHTTP(w, e, failure)
		return
	case failure != nil:
		e.Outcome, e.Decision = WouldDeny, authz.Decision{Reason: failure.reason, Message: failure.message, Rule: e.Decision.Rule}
	}
	v.report.observe(e)
	v.forward(x)
}

// judge is for a request that has no key. It fills in the event, and leaves r with
// the credentials that it may carry.
func (v *webServer) judge(r *http.Request, t httpgate.Target, e *Event) *httpError {
	d := &e.Decision
	e.Outcome, *d = Allow, authz.Decision{Allow: true, Reason: PublicRoute, Rule: "HTTP default"}
	if denied, ok := v.auth.Denies(t.Method); ok {
		d.Rule = denied.Rule
		return forbidden(denied.Reason, "this route stands for "+t.Method+": "+denied.Message)
	}
	switch keys := v.auth.Keys; {
	case t.OpenedBy != "":
		d.Reason, d.Rule = OpenedRoute, "route "+t.OpenedBy
		return nil
	case t.Class == httpgate.UI && !keys:
		d.Reason, d.Rule = UIRoute, "Control UI routes"
		return nil
	case t.Ticketed:
		d.Reason = TicketRoute
	case keys && (t.Class == httpgate.UI || t.Class == httpgate.OpenAI):
		return noKey(t.Class == httpgate.UI || e.Client.Key != nil || slices.ContainsFunc(httpgate.Secrets(r), isKeyShaped))
	case t.Class == httpgate.API || t.Class == httpgate.OpenAI:
		return forbidden(ClosedRoute, "this route is closed; the owner can open it in METHODGATE_HTTP_ALLOW")
	case keys && (t.Class == httpgate.Unlisted || t.Class == httpgate.Link):
		return forbidden(ClosedRoute, "this route is closed; the owner can open it in METHODGATE_HTTP_ALLOW, or name the Control UI's base path in METHODGATE_BASE_PATH")
	case keys && t.Class == httpgate.Page:
		r.URL.Path, r.URL.RawPath = v.gate.Home(), ""
	}
	if v.observe {
		if v.gate.Strip(r.Clone(r.Context()), t) {
			return forbidden(d.Reason, "its credentials would be removed")
		}
		return nil
	}
	if v.gate.Strip(r, t); v.auth.Keys {
		// A gateway with no auth takes a request with no credential for its owner's.
		r.Header.Set(httpgate.ScopesHeader, "")
	}
	return nil
}

func isKeyShaped(secret string) bool { return strings.HasPrefix(secret, "mg_") }

// noKey is 401 for a client that meant to send a key. Any other has most likely
// sent the gateway's own token, and should not go looking for a mistake in it.
func noKey(meant bool) *httpError {
	if !meant {
		return forbidden(ClosedRoute, "this route needs a key with openai: true, unless the owner opens it in METHODGATE_HTTP_ALLOW")
	}
	return &httpError{status: http.StatusUnauthorized, reason: BadKey, code: frames.Forbidden, message: "unauthorized: the key is missing, wrong, expired or revoked"}
}

// An exchange is a request on its way to the gateway.
type exchange struct {
	w         httpgate.Writer
	out       *http.Request
	body      *httpgate.Body
	event     *Event
	transport http.RoundTripper
	edit      func(*http.Response) error // may be nil
}

func (v *webServer) forward(x *exchange) {
	(&httputil.ReverseProxy{
		Transport: x.transport,
		ErrorLog:  slog.NewLogLogger(v.report.log.Handler(), slog.LevelDebug),
		Rewrite: func(r *httputil.ProxyRequest) {
			// In has been judged and cleaned; undo the default cleaning.
			r.Out.Header, r.Out.URL.RawQuery = r.In.Header, r.In.URL.RawQuery
			r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.User = v.gateway.URL.Scheme, v.gateway.URL.Host, nil
			r.Out.Trailer = nil
		},
		ModifyResponse: func(resp *http.Response) error {
			if v.report.checkAttribution(resp); x.edit == nil {
				return nil
			}
			return x.edit(resp)
		},
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, err error) { v.failed(x, err) },
	}).ServeHTTP(x.w, x.out)
}

// failed answers a request that got no answer from the gateway.
func (v *webServer) failed(x *exchange, err error) {
	clients := &httpError{status: http.StatusBadRequest, reason: BadRequest, code: frames.InvalidRequest, message: "the request's body is malformed or cut short"}
	own, isOwn := errors.AsType[*httpError](err)
	_, tooLarge := errors.AsType[*http.MaxBytesError](x.body.Err())
	switch cause := context.Cause(x.out.Context()); {
	case isOwn:
		v.report.refuseHTTP(x.w, x.event, own)
	case errors.Is(cause, authn.ErrRevoked) || errors.Is(cause, authn.ErrExpired):
		(&httpError{status: http.StatusUnauthorized, code: frames.Forbidden, message: cause.Error()}).write(x.w)
	case x.body.Err() != nil:
		if tooLarge {
			clients.status, clients.message = http.StatusRequestEntityTooLarge, "the body is over METHODGATE_MAX_MESSAGE_BYTES"
		} else if errors.Is(x.body.Err(), os.ErrDeadlineExceeded) {
			clients.status, clients.message = http.StatusRequestTimeout, "the request's body stalled"
		}
		v.report.refuseHTTP(x.w, x.event, clients)
	default:
		if cause == nil {
			v.report.unreachable(v.gateway, err)
		}
		badGateway().write(x.w)
	}
}
