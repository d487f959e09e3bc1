package proxy

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/binding"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/httpgate"
)

// serveKey judges and forwards an HTTP request that has a valid key.
func (v *webServer) serveKey(x *exchange, t httpgate.Target, key *authz.Key) {
	e := x.event
	grant, err := v.auth.Grant(authz.Principal{Role: key.Role, Scopes: key.Scopes, Key: key}, authn.Gateway{})
	if err != nil {
		v.report.refuseHTTP(x.w, e, noKey(true))
		return
	}
	e.Client.Key, e.Client.Role, e.Client.Scopes = grant.Who.Key, key.Role, grant.Policy.Narrow(key.Scopes)
	if e.Decision = decideRoute(grant, t); !e.Decision.Allow {
		v.report.refuseHTTP(x.w, e, forbidden(e.Decision.Reason, e.Decision.Message))
		return
	}
	if wait := grant.Spend(); wait > 0 {
		e.Decision.Rule = "key rate"
		v.report.refuseHTTP(x.w, e, &httpError{http.StatusTooManyRequests, RateLimited, frames.Unavailable, "rate limit exceeded for this key", wait})
		return
	}
	e.Outcome = Allow
	v.report.observe(e)

	ctx, cancel := context.WithCancelCause(x.out.Context())
	stop := v.registry.follow(&stream{grant: grant, cancel: cancel, allowed: func(g *authn.Grant) bool { return decideRoute(g, t).Allow }})
	defer func() {
		stop()
		if cause := context.Cause(ctx); errors.Is(cause, authn.ErrRevoked) || errors.Is(cause, authn.ErrExpired) {
			e.Kind, e.Outcome, e.Decision = Close, Deny, authz.Decision{Reason: revoked(cause).reason, Message: cause.Error()}
			v.report.observe(e)
		}
		cancel(nil)
	}()

	x.out = x.out.WithContext(ctx)
	v.gate.Strip(x.out, httpgate.Target{})
	x.transport = &keyedTransport{v, t, key, v.gateway.Identity(key, grant.Policy)}
	x.edit = func(resp *http.Response) error {
		if v.gate.KeepTickets(resp.Header); key.Agent == "" {
			return nil
		}
		return httpgate.BindAnswer(resp, binding.New(key.Agent, key.Device))
	}
	if key.Agent != "" {
		httpgate.Bind(x.out, binding.New(key.Agent, key.Device))
	}
	v.forward(x)
}

// decideRoute asks the policy about the method that a route stands for, and adds
// what only HTTP needs.
func decideRoute(grant *authn.Grant, t httpgate.Target) authz.Decision {
	key, d := grant.Who.Key, grant.DecideRoute(t.Method)
	refuse := func(reason authz.Reason, message string) authz.Decision {
		return authz.Decision{Reason: reason, Message: message, Rule: "key " + key.Name}
	}
	switch openAI := t.Class == httpgate.OpenAI; {
	case openAI && !key.OpenAI:
		return refuse(ClosedRoute, "this key lacks openai: true, and only a credential of the gateway's passes on a route in METHODGATE_HTTP_ALLOW")
	case !openAI && key.Agent != "":
		return refuse(authz.OutsideAgent, "this route is not available to a key that is bound to an agent")
	case !d.Allow:
		d.Message = "this route stands for " + t.Method + ": " + d.Message
	case !openAI:
		d.Reason = UIRoute
	case grant.Policy.Narrow(key.Scopes).Implied()&authz.Write == 0:
		return refuse(authz.MissingScope, "requires operator.write scope")
	default:
		d.Reason = OpenAIRoute
	}
	return d
}

// A keyedTransport sends a key's request with the weakest credential that the
// gateway takes for it. That is the token of the key's device, which the gateway
// holds to the device's scopes, wherever it can be.
type keyedTransport struct {
	*webServer
	target httpgate.Target
	key    *authz.Key
	who    frames.Identity
}

// How old a key's last sign-in may be: usually, and after the gateway has refused
// what it told.
const loginMaxAge, refusedLoginMaxAge = 10 * time.Minute, 100 * time.Millisecond

func (k *keyedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if k.target.Class == httpgate.OpenAI {
		return k.withSecret(r) // those routes take nothing less
	}
	r.Body, r.ContentLength = nil, 0 // these routes read none, and the request may be sent again
	r.Header.Set(httpgate.ScopesHeader, authz.KnownScopes(k.who.Scopes).Implied().String())
	// Gateway 2026.9.6 takes no device token for a chat's media. The answer is the
	// file alone, and the key has been judged for chat.history.
	media := k.target.Method == "chat.history"
	if !media || !k.mediaNeedsSecret.Load() {
		resp, err := k.asDevice(r)
		if err != nil || resp.StatusCode != http.StatusUnauthorized || !media {
			return resp, err
		}
		resp.Body.Close()
		k.mediaNeedsSecret.Store(true)
	}
	return k.withSecret(r)
}

// asDevice tries again if the device has a new token, as it may after the key has
// signed in at another replica.
func (k *keyedTransport) asDevice(r *http.Request) (*http.Response, error) {
	login, err := k.login(r.Context(), loginMaxAge)
	if err != nil {
		return nil, err
	}
	resp, err := k.send(r, login.DeviceToken)
	if err != nil || resp.StatusCode != http.StatusUnauthorized {
		return resp, err
	}
	fresh, err := k.login(r.Context(), refusedLoginMaxAge)
	if err == nil && fresh.DeviceToken == login.DeviceToken {
		return resp, nil
	}
	if resp.Body.Close(); err != nil {
		return nil, err
	}
	return k.send(r, fresh.DeviceToken)
}

func (k *keyedTransport) withSecret(r *http.Request) (*http.Response, error) {
	login, err := k.login(r.Context(), loginMaxAge)
	if err != nil {
		return nil, err
	}
	if k.key.Agent != "" {
		if err := k.report.checkRelease(login.Version); err != nil {
			return nil, forbidden(GatewayTooOld, err.Error())
		}
	}
	if login.LocalPassword {
		maps.DeleteFunc(r.Header, func(name string, _ []string) bool { return strings.HasPrefix(name, "X-Forwarded-") })
	}
	resp, err := k.send(r, k.who.Token)
	if err != nil || resp.StatusCode != http.StatusUnauthorized {
		return resp, err
	}
	resp.Body.Close()
	if _, err := k.login(r.Context(), refusedLoginMaxAge); err != nil { // which finds out why
		return nil, err
	}
	return nil, &httpError{http.StatusServiceUnavailable, GatewayRefused, frames.Unavailable, staleSecret, time.Second}
}

func (k *keyedTransport) send(r *http.Request, secret string) (*http.Response, error) {
	r = r.Clone(r.Context())
	if secret != "" {
		r.Header.Set("Authorization", "Bearer "+secret)
	}
	return k.gateway.Transport.RoundTrip(r)
}

func (k *keyedTransport) login(ctx context.Context, maxAge time.Duration) (upstream.Login, error) {
	login, err := k.gateway.Login(ctx, k.who, maxAge)
	if why, refused := errors.AsType[*upstream.Rejection](err); refused {
		k.report.keyRefused(k.key, k.who, why)
		err = &httpError{http.StatusServiceUnavailable, GatewayRefused, frames.Unavailable, staleSecret, time.Second}
	}
	return login, err
}
