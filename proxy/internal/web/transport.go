package web

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"methodgate/authz"
	"methodgate/internal/admit/routes"
	"methodgate/internal/headers"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/protocol"
)

// A keyedTransport sends a key's request with the weakest credential that the
// gateway takes for it. That is the token of the key's device, which the gateway
// holds to the device's scopes, wherever it can be.
type keyedTransport struct {
	gateway *upstream.Gateway
	report  *report.Reporter
	routes  *routes.Table
	route   routes.Target
	key     *authz.Key
	who     protocol.Identity

	// Gateway 2026.9.6 takes no device token for a chat's media. The answer is the
	// file alone, and the key has been judged for chat.history.
	mediaNeedsSecret *atomic.Bool
}

// How old a key's last handshake may be.
const (
	loginMaxAge        = 10 * time.Minute
	refusedLoginMaxAge = 100 * time.Millisecond // after the gateway has refused what it told
)

func (k *keyedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := k.withWeakest(r)
	if err == nil {
		k.routes.KeepTickets(resp.Header)
	}
	return resp, err
}

func (k *keyedTransport) withWeakest(r *http.Request) (*http.Response, error) {
	if k.route.Class == routes.OpenAI {
		return k.withSecret(r) // those routes take nothing less
	}
	// These routes read no body, and the request may be sent again.
	r.Body = nil
	r.ContentLength = 0
	r.Header.Set(headers.Scopes, authz.KnownScopes(k.who.Scopes).Implied().String())

	media := k.route.Method == "chat.history"
	if media && k.mediaNeedsSecret.Load() {
		return k.withSecret(r)
	}
	if !media && !k.gateway.MayOfferDeviceToken(k.who) {
		return nil, deviceRefused()
	}
	resp, err := k.asDevice(r)
	if err != nil || resp.StatusCode != http.StatusUnauthorized {
		return resp, err
	}
	resp.Body.Close()
	if !media {
		k.gateway.DeviceTokenRefused(k.who)
		return nil, deviceRefused()
	}
	k.mediaNeedsSecret.Store(true)
	return k.withSecret(r)
}

func deviceRefused() *refusal.Refusal {
	const message = "the key is valid, but the gateway takes no device token on this route"
	return refusal.New(refusal.Unauthenticated, report.GatewayRefused, message)
}

// asDevice tries again if the device has a new token, as it may after the key has
// authenticated at another replica.
func (k *keyedTransport) asDevice(r *http.Request) (*http.Response, error) {
	login, err := k.login(r.Context(), loginMaxAge)
	if err != nil {
		return nil, err
	}
	resp, err := k.send(r, login.DeviceToken)
	if err != nil || resp.StatusCode != http.StatusUnauthorized {
		return resp, err
	}
	// Even a handshake of a moment ago can be out of date: two at once may each get a new device a token.
	fresh, err := k.login(r.Context(), loginMaxAge)
	if err == nil && fresh.DeviceToken == login.DeviceToken {
		origin := cmp.Or(r.Header.Get("X-Forwarded-Proto"), "http") + "://" + r.Host
		fresh, err = k.gateway.LoginAsBrowser(r.Context(), k.who, origin)
		err = k.explain(err)
	}
	if err == nil && fresh.DeviceToken == login.DeviceToken {
		return resp, nil
	}
	resp.Body.Close()
	if err != nil {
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
		if err := k.report.CheckRelease(login.Version); err != nil {
			return nil, refusal.Forbid(report.GatewayTooOld, err.Error())
		}
	}
	if login.LocalPassword {
		maps.DeleteFunc(r.Header, func(name string, _ []string) bool { return strings.HasPrefix(name, "X-Forwarded-") })
	}
	accepted, err := k.gateway.OfferOnHTTP(r.Context(), k.who)
	if err != nil {
		return nil, k.explain(err)
	}
	resp, err := k.send(r, k.who.Token)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode < http.StatusBadRequest { // an error may have come before the secret was looked at
		accepted()
	}
	if resp.StatusCode != http.StatusUnauthorized {
		return resp, nil
	}
	if upstream.ProviderRefused(resp) {
		accepted()
		k.report.ProviderRefused(k.key)
		return resp, nil
	}
	resp.Body.Close()
	if _, err := k.login(r.Context(), refusedLoginMaxAge); err != nil { // which finds out why
		return nil, err
	}
	k.report.SecretRefusedOnHTTP()
	return nil, refusal.Postpone(report.GatewayRefused, report.CannotAuthenticate)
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
	return login, k.explain(err)
}

// explain turns the gateway's refusal of a handshake into the client's answer, and logs it.
func (k *keyedTransport) explain(err error) error {
	why, refused := errors.AsType[*upstream.Rejection](err)
	if !refused {
		return err
	}
	k.report.KeyRefused(k.key, k.who, why)
	message, wait := report.AuthFailure(why)
	return &refusal.Refusal{Kind: refusal.Unavailable, Reason: report.GatewayRefused, Message: message, Wait: wait}
}
