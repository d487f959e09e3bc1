package socket

import (
	"context"
	"errors"
	"net/http"
	"time"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/authn"
	"methodgate/internal/headers"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/protocol"
)

// A keyNegotiator checks the client's key, and then authenticates at the gateway for it. The
// client gets the sidecar's own challenge, and the gateway the sidecar's own connect.
//
// The gateway is dialled only for a valid key. So a stranger costs it nothing, and
// cannot use up what it allots to the one address that all keys share.
type keyNegotiator struct {
	gateway *upstream.Gateway
	maxWait time.Duration // for a turn, so that the client can be told in time to try again

	// Of the client's upgrade.
	host     string
	header   http.Header
	protocol string
	from     authn.Source

	// Set by connect, before the gateway's goroutine starts.
	credential        authn.Credential
	identity          protocol.Identity
	noQuestions       bool
	slot              *upstream.HandshakeSlot
	stopReleasingSlot func() bool
}

func newKeyNegotiator(config *Config, r *http.Request, from authn.Source) (negotiator, error) {
	negotiator := &keyNegotiator{
		gateway: config.Gateway,
		maxWait: config.HandshakeTimeout * 2 / 3,
		host:    headers.PublicHost(r, from),
		header:  headers.ForKey(r),
		from:    from,
	}
	if offered := headers.Tokens(r.Header, "Sec-WebSocket-Protocol"); len(offered) > 0 {
		negotiator.protocol = offered[0] // the gateway would choose the first too
	}
	return negotiator, nil
}

func (k *keyNegotiator) upgradeAnswer() (string, http.Header) { return k.protocol, nil }

func (*keyNegotiator) start(conn *connection) {
	conn.client.SendText(protocol.NewChallenge(time.Now()))
}

func (*keyNegotiator) abandon() {}

func (k *keyNegotiator) connect(h *handshake, request *protocol.Connect) (forward bool, err error) {
	k.credential = h.conn.server.config.Gate.Screen(h.conn.addr, h.auth.Identify(request.Secrets))
	if request.IsControlUI() && len(request.Secrets) == 0 { // or else the browser's token may be another person's than the tab's key
		k.credential = h.auth.IdentifyBrowser([]string{k.from.Cookie, request.DeviceToken})
	}
	key := k.credential.Key
	h.shown.Store(&k.credential)
	if refused := authn.Objection(k.credential.Fault); refused != nil {
		return false, h.reject(refused.Reason, encodeRefusal(refused))
	}
	if !k.credential.Valid {
		return false, k.rejectWrongKey(h, request)
	}
	if key.Sessions == authz.PerUser && k.credential.User.Name == "" {
		const advice = "a per-user key does not work on the socket: get a token for the user, " +
			"with POST /methodgate/v1/tokens or `methodgate token KEY_NAME USER`, and connect with that"
		return false, h.reject(report.NoUser, frames.Unauthorized(advice, ""))
	}
	_, err = h.auth.Admit(k.credential.Login())
	if refused := authn.Objection(err); refused != nil {
		return false, h.reject(refused.Reason, encodeRefusal(refused))
	}
	if _, err := h.admitPrincipal(k.credential.Login().Who); err != nil {
		return false, err
	}
	if !h.registry.hasRoom(authn.HolderOf(key, k.credential.User)) {
		return false, h.reject(report.ConnectionLimit, unavailable(errFull.Error()))
	}
	if key.Personal() {
		h.awaitFeed(time.Second) // so that after a restart it does not queue behind the crowd that needs it
	}
	k.identify(h)
	if err := k.acquireSlot(h); err != nil {
		return false, err
	}
	return false, k.dial(h, request)
}

func (k *keyNegotiator) identify(h *handshake) {
	ctx, cancel := context.WithTimeout(h.conn.ctx, k.maxWait)
	defer cancel()
	k.identity, k.noQuestions = h.conn.server.config.Gate.Identity(ctx, k.credential.Key)
}

// acquireSlot waits until the gateway may be offered its secret. The slot is released at the
// gateway's answer, or with the connection.
func (k *keyNegotiator) acquireSlot(h *handshake) error {
	ctx, cancel := context.WithTimeout(h.conn.ctx, k.maxWait)
	defer cancel()
	slot, err := k.gateway.AcquireHandshakeSlot(ctx, k.identity)
	if why, ok := errors.AsType[*upstream.Rejection](err); ok {
		return k.rejectForSecret(h, why)
	}
	if err != nil {
		return h.reject(report.ConnectionLimit, unavailable("too many clients are signing in; try again"))
	}
	k.slot = slot
	k.stopReleasingSlot = context.AfterFunc(h.conn.ctx, func() { slot.End(nil) })
	return nil
}

// answered takes note of the gateway's answer to connect, whatever it is.
func (k *keyNegotiator) answered(hello *protocol.Hello) {
	k.slot.End(hello)
	k.stopReleasingSlot()
	k.gateway.Remember(k.identity, hello)
}

func (k *keyNegotiator) rejectForSecret(h *handshake, why *upstream.Rejection) error {
	h.conn.report.KeyRefused(k.credential.Key, k.identity, why)
	message, wait := report.AuthFailure(why)
	return h.reject(report.GatewayRefused, &frames.Error{Code: frames.Unavailable, Message: message, RetryAfter: wait})
}

func (k *keyNegotiator) rejectWrongKey(h *handshake, request *protocol.Connect) error {
	if k.from.CanSignIn && request.IsControlUI() && len(request.Secrets) == 0 && request.DeviceToken == "" {
		failure := frames.BadToken(0)
		failure.Message = "unauthorized: you are not signed in; reload this page to sign in"
		failure.Details = []byte(`{"code":"AUTH_IDENTITY_HEADER_REQUIRED"}`) // at which the UI hides the conversation
		return h.reject(report.SignedOut, failure)
	}
	if refused := h.conn.server.config.Gate.WrongKey(h.conn.addr); refused != nil {
		return h.reject(refused.Reason, frames.BadToken(refused.Wait))
	}
	failure := frames.BadToken(0)
	if request.IsControlUI() && len(request.Secrets) == 0 && request.DeviceToken != "" {
		failure.Message = "unauthorized: this browser is no longer signed in; open your link again"
		// At this code the UI forgets the token.
		failure.Details = []byte(`{"code":"AUTH_DEVICE_TOKEN_MISMATCH","canRetryWithDeviceToken":false}`)
	}
	if request.SetupCode && k.credential.Key == nil {
		failure.Message = "unauthorized: this gateway takes keys, not setup codes: " +
			"ask its owner for a key, and enter it as the token"
	}
	return h.reject(report.BadKey, failure)
}

func (k *keyNegotiator) dial(h *handshake, request *protocol.Connect) error {
	conn := h.conn
	host := k.gateway.Host(conn.ctx, k.host, request.MinProtocol)
	gateway, err := k.gateway.DialOwn(conn.ctx, host, k.header)
	if err != nil {
		if conn.ctx.Err() == nil {
			conn.report.Unreachable(err)
		}
		return h.reject(report.GatewayDown, unavailable("the gateway is unavailable"))
	}
	conn.state.CompareAndSwap(awaitingConnect, awaitingHello)
	conn.attach(gateway.Socket, gateway.Early)
	return nil
}

func (k *keyNegotiator) interim(h *handshake, message frames.Message) (relay bool) {
	if challenge, ok := protocol.ParseChallenge(message, time.Now()); ok {
		h.conn.gateway.SendText(h.request.Load().Rebuild(k.identity, challenge))
	}
	return false
}

func (k *keyNegotiator) refused(h *handshake, hello *protocol.Hello) (relayRest bool, err error) {
	k.answered(hello)
	why := upstream.RejectionOf(hello)
	if why.AboutSecret() {
		return false, k.rejectForSecret(h, why)
	}
	h.conn.report.KeyRefused(k.credential.Key, k.identity, why)
	return false, nil
}

func (k *keyNegotiator) accepted(h *handshake, hello *protocol.Hello) (login authn.Login, device string, err error) {
	k.answered(hello)
	key := k.credential.Key
	who := granted(hello, k.identity.Role, k.identity.Scopes)
	if who.Role != key.Role {
		failure := frames.Unauthorized("the gateway granted another role than the key's", "")
		return login, "", h.reject(authz.WrongRole, failure)
	}
	if key.Agent != "" {
		if err := h.conn.report.CheckRelease(hello.Version); err != nil {
			return login, "", h.reject(report.GatewayTooOld, frames.Unauthorized(err.Error(), ""))
		}
	}
	if key.Role == authz.Node {
		stop := time.AfterFunc(time.Second, func() { h.conn.report.CheckNodes(h.conn.ctx, k.gateway) }).Stop
		context.AfterFunc(h.conn.ctx, func() { stop() }) // so a node that keeps reconnecting causes no questions
	}
	login.Who = authz.Principal{Role: key.Role, Scopes: who.Scopes.Intersect(key.Scopes), Key: key}
	login.User = k.credential.User
	login.NoQuestions = k.noQuestions
	login.InBrowser = h.request.Load().IsControlUI()
	login.KeepsDrafts = keepsDrafts(h.request.Load())
	if key.Personal() || key.Pins() != nil {
		defaults := rawjson.Value(hello.Snapshot("sessionDefaults"))
		login.MainSession = defaults.Get("mainKey").Text()
		login.DefaultAgent = defaults.Get("defaultAgentId").Text()
	}
	login.HeldAtGateway = who.Scopes
	if hasUnknownScope(hello) {
		login.HeldAtGateway = authz.Admin
	}
	return login, k.identity.DeviceID(), nil
}
