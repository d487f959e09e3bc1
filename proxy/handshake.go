package proxy

import (
	"cmp"
	"errors"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/binding"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/intercept"
	"methodgate/proxy/internal/lobby"
)

// A handshake is a session's life until the gateway answers connect.
//
// The client's goroutine calls connect with its first message, and then waits for
// answered. The gateway's calls reply with each of its messages until one is the
// answer. Without a key both pass as they are. With one, the client has had the
// sidecar's own challenge, and the gateway gets the sidecar's own connect.
type handshake struct {
	*services
	session  *session
	ticket   *lobby.Ticket
	later    *laterDial    // nil if the gateway was dialled at the upgrade
	answered chan struct{} // closed once the client has been sent hello-ok
	request  atomic.Pointer[connectRequest]
	reported atomic.Bool
}

// A laterDial is what the upgrade leaves for dialling once a key has been shown.
type laterDial struct {
	host   string
	header http.Header
}

// A connectRequest is the client's, with who it will be if it has a key.
type connectRequest struct {
	*frames.Connect
	key      *authz.Key
	identity frames.Identity
}

// connect judges the client's first message, and reports whether to forward it.
func (h *handshake) connect(req *frames.Request, m frames.Message) (forward bool, err error) {
	if fault := req.Scan(m); fault != "" {
		h.session.reportInvalid(authz.Reason(fault), fault.Message(), req.ID)
		return false, h.reject(req.ID, NotConnect, &frames.Error{Code: frames.InvalidRequest, Message: "invalid handshake: " + fault.Message()})
	}
	if string(req.Method) != frames.ConnectMethod {
		return false, h.reject(req.ID, NotConnect, &frames.Error{Code: frames.InvalidRequest, Message: "invalid handshake: first request must be connect"})
	}
	c := &connectRequest{Connect: frames.ParseConnect(req.ID, req.Params(m))}
	if h.later != nil {
		return false, h.connectWithKey(c)
	}
	h.request.Store(c)
	// The gateway would register a node before its hello-ok could be withheld.
	if authz.Role(c.Role) == authz.Node && h.shutOut(authz.Node) {
		return false, h.reject(c.ID, authz.WrongRole, roleShutOut())
	}
	return h.session.state.CompareAndSwap(awaitingConnect, awaitingHello), nil
}

func (h *handshake) connectWithKey(c *connectRequest) error {
	s, valid := h.session, false
	if c.key, valid = h.auth.Key(c.Secrets); valid {
		c.identity = h.gateway.Identity(c.key, h.auth.Policy())
	}
	h.request.Store(c)
	switch {
	case !valid:
		return h.rejectStranger(c)
	case h.shutOut(c.key.Role):
		return h.reject(c.ID, authz.WrongRole, roleShutOut())
	case !h.registry.hasRoom(c.key):
		return h.reject(c.ID, ConnectionLimit, unavailable(errFull.Error()))
	}
	gateway, err := h.gateway.DialOwn(s.ctx, h.gateway.Host(s.ctx, h.later.host, c.MinProtocol), h.later.header)
	if err != nil {
		if s.ctx.Err() == nil {
			h.report.unreachable(h.gateway, err)
		}
		return h.reject(c.ID, GatewayDown, unavailable("the gateway is unavailable"))
	}
	s.state.CompareAndSwap(awaitingConnect, awaitingHello)
	s.attach(gateway.Socket, gateway.Early, h.limits.Stall)
	return nil
}

func (h *handshake) rejectStranger(c *connectRequest) error {
	if wait := h.auth.Fail(lobby.Client(h.session.addr)); wait > 0 {
		return h.reject(c.ID, RateLimited, frames.BadToken(wait))
	}
	e := frames.BadToken(0)
	if c.SetupCode && c.key == nil {
		e.Message = "unauthorized: this gateway takes keys, not setup codes: ask its owner for a key, and enter it as the token"
	}
	return h.reject(c.ID, BadKey, e)
}

func (h *handshake) shutOut(role authz.Role) bool { return !h.observe && !h.auth.Policy().Admits(role) }

func roleShutOut() *frames.Error { return frames.Unauthorized("role is not allowed here", "") }

func unavailable(message string) *frames.Error {
	return &frames.Error{Code: frames.Unavailable, Message: message, RetryAfter: time.Second}
}

// reject answers connect in the gateway's place and ends the session.
func (h *handshake) reject(id frames.ID, result authz.Reason, e *frames.Error) error {
	end := &ending{ws.StatusPolicyViolation, e.Message, result}
	if e.Code == frames.Unavailable {
		end.code = statusTryAgainLater
	}
	h.session.beginEnding(end)
	h.session.client.SendText(frames.AppendError(nil, id, e))
	return end
}

// reply handles a message of the gateway's. It returns what to send to the client,
// if anything, and whether the gateway's later messages are the client's to have.
func (h *handshake) reply(m frames.Message) (_ frames.Message, answered bool, err error) {
	var hello *frames.Hello
	c := h.request.Load()
	if c != nil {
		hello, answered = h.hellos.Parse(m, c.ID)
	}
	if !answered {
		if h.later == nil {
			return m, false, nil
		}
		if challenge, ok := frames.ParseChallenge(m, time.Now()); ok {
			h.session.gateway.SendText(c.Rebuild(c.identity, challenge))
		}
		return nil, false, nil
	}
	if hello == nil {
		return nil, false, &ending{ws.StatusInternalServerError, "the gateway's answer to connect is no hello-ok", GatewayDown}
	}
	if c.key != nil {
		h.gateway.Remember(c.identity, hello)
	}
	if !hello.OK {
		return m, c.key == nil, h.refused(c, &upstream.Rejection{Code: hello.ErrorCode, Message: hello.ErrorMessage})
	}
	if err := h.signIn(c, hello); err != nil {
		return nil, false, err
	}
	if a := h.session.access.Load(); !h.observe && (c.key != nil || a.Policy.Narrows()) {
		h.hellos.Narrow(hello, a.Policy, a.Who)
		m = frames.Message{hello.Encode()}
	}
	return m, true, nil
}

// refused returns nil if the gateway's refusal is for the client to see. The
// gateway's own close frame follows, and is relayed too.
func (h *handshake) refused(c *connectRequest, why *upstream.Rejection) error {
	if c.key != nil {
		h.report.keyRefused(c.key, c.identity, why)
		if why.WrongSecret() { // the client would take it for its key, and stop trying
			return h.reject(c.ID, GatewayRefused, unavailable(staleSecret))
		}
	}
	h.session.beginClosing(GatewayRefused, "the gateway refused connect: "+why.Code)
	return nil
}

const staleSecret = "the key is valid, but methodgate cannot sign in to the gateway; its log tells the owner why"

// signIn gives the session its grant.
func (h *handshake) signIn(c *connectRequest, hello *frames.Hello) error {
	s, policy := h.session, h.auth.Policy()
	who, device := granted(hello, c), c.DeviceID
	gateway := authn.Gateway{Unlisted: h.hellos.Unlisted(policy, hello), Held: who.Scopes}
	if len(authz.KnownScopes(hello.Scopes).Names()) < len(hello.Scopes) && (c.key != nil || policy.Ceiling()&authz.Admin == 0) {
		gateway.Held = authz.Admin // a scope that we do not know may open anything
	}
	if c.key != nil {
		who.Key, who.Scopes, device = c.key, who.Scopes.Intersect(c.key.Scopes), c.identity.DeviceID()
		if who.Role != c.key.Role {
			return h.reject(c.ID, authz.WrongRole, frames.Unauthorized("the gateway granted another role than the key's", ""))
		}
	}
	if c.key != nil && c.key.Agent != "" {
		if err := h.report.checkRelease(hello.Version); err != nil {
			return h.reject(c.ID, GatewayTooOld, frames.Unauthorized(err.Error(), ""))
		}
		s.bound = intercept.New(c.key)
	}
	if h.shutOut(who.Role) {
		return h.reject(c.ID, authz.WrongRole, roleShutOut())
	}
	switch err := h.registry.signIn(s, who, gateway, device); {
	case errors.Is(err, errFull):
		return h.reject(c.ID, ConnectionLimit, unavailable(err.Error()))
	case err != nil:
		return h.reject(c.ID, BadKey, frames.BadToken(0))
	}
	h.ticket.Leave()

	h.report.checkMethods(policy, hello.Methods)
	if c.key == nil && who.Scopes&^h.ceiling().Implied() != 0 {
		h.report.advise(rarely, slog.LevelWarn, "the gateway ignores X-OpenClaw-Scopes: METHODGATE_MAX_SCOPES binds requests, but not the gateway's events or its handlers' own checks")
	}
	if policy.Admits(who.Role) {
		h.record(s.who(), Allow, HandshakeOK, "")
	} else {
		h.record(s.who(), WouldDeny, authz.WrongRole, roleShutOut().Message)
	}
	return nil
}

// granted works out who the gateway takes a connection to be.
func granted(hello *frames.Hello, c *connectRequest) authz.Principal {
	who := authz.Principal{Role: authz.Role(hello.Role), Scopes: authz.KnownScopes(hello.Scopes)}
	if hello.Protocol > 3 && (hello.DeviceToken == "" || binding.CompareRelease(hello.Version) >= 0) {
		return who
	}
	// Older releases report a device token's scopes, which can be wider than the
	// connection's. Without a device, protocol 3 reports nothing, and grants the role
	// that was asked for with no scopes.
	role, scopes := c.Role, c.Scopes
	if c.key != nil {
		role, scopes = c.identity.Role, c.identity.Scopes
	}
	who.Scopes = who.Scopes.Intersect(authz.KnownScopes(scopes))
	if !hello.HasAuth {
		who.Role = cmp.Or(authz.Role(role), authz.Operator)
	}
	return who
}

// finish lets the client's requests through, once it has been sent hello-ok.
func (h *handshake) finish() {
	if h.session.state.CompareAndSwap(awaitingHello, open) {
		h.session.handshake.Store(nil)
	}
	close(h.answered)
}

// fail records a handshake that was cut short.
func (h *handshake) fail(result authz.Reason, message string) {
	client := &Client{Conn: h.session.id, Addr: h.session.addr}
	if c := h.request.Load(); c != nil {
		client.Key = c.key
	}
	h.record(client, Deny, result, message)
}

// record reports the handshake's result, once.
func (h *handshake) record(client *Client, outcome Outcome, result authz.Reason, message string) {
	if !h.reported.Swap(true) {
		h.report.observe(&Event{Kind: Handshake, Outcome: outcome, Client: client, Decision: authz.Decision{Allow: outcome == Allow, Reason: result, Message: message}})
	}
}
