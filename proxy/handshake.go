package proxy

import (
	"cmp"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
)

// A handshake is what a session needs only until the gateway answers connect.
type handshake struct {
	answered chan struct{} // closed once the client has been sent hello-ok
	header   http.Header   // for the gateway, which key mode dials later
	asked    atomic.Pointer[application]
	reported atomic.Bool
}

// An application is a client's connect request and, in key mode, who it will be.
type application struct {
	*frames.Connect
	key      *authz.Key
	identity frames.Identity
}

// An access is what an open session may do. It is replaced whole.
type access struct {
	policy  *authz.Policy
	who     authz.Principal
	client  Client
	limiter *keyLimiter // nil if there is no rate
}

// connect handles the client's first message.
func (r *requestPump) connect(op ws.OpCode, m frames.Message) error {
	h, req := r.shake.Load(), &r.request
	if fault := req.Scan(m); fault != "" {
		r.reportInvalid(authz.Reason(fault), fault.Message(), req.ID)
		return r.reject(req.ID, NotConnect, &frames.Error{Code: frames.InvalidRequest, Message: "invalid handshake: " + fault.Message()})
	}
	if string(req.Method) != frames.ConnectMethod {
		return r.reject(req.ID, NotConnect, &frames.Error{Code: frames.InvalidRequest, Message: "invalid handshake: first request must be connect"})
	}
	if h == nil {
		return nil // the session has just ended
	}
	asked := &application{Connect: frames.ParseConnect(req.ID, req.Params(m))}
	if r.proxy.keyMode() {
		return r.connectWithKey(h, asked)
	}
	h.asked.Store(asked)
	// The gateway would register a node before its hello-ok could be withheld.
	if authz.Role(asked.Role) == authz.Node && r.shutOut(authz.Node) {
		return r.reject(req.ID, authz.WrongRole, roleShutOut())
	}
	if r.state.CompareAndSwap(awaitingConnect, awaitingHello) {
		r.forward.addMessage(op, m)
	}
	return nil
}

func (s *session) shutOut(role authz.Role) bool {
	return !s.proxy.cfg.Observe && !s.proxy.Policy().Admits(role)
}

func roleShutOut() *frames.Error { return frames.Unauthorized("role is not allowed here", "") }

// reject answers connect in the gateway's place and ends the session.
func (s *session) reject(id frames.ID, result authz.Reason, e *frames.Error) error {
	code := ws.StatusPolicyViolation
	if e.Code == frames.Unavailable {
		code = statusTryAgainLater
	}
	s.beginClosing(result, e.Message)
	s.client.sendMessage(frames.AppendError(nil, id, e))
	return &ending{code: code, reason: e.Message}
}

// awaitHello holds the client's later messages back, and returns the new state.
func (s *session) awaitHello() state {
	if h := s.shake.Load(); h != nil {
		select {
		case <-h.answered:
		case <-s.ctx.Done():
		}
	}
	// The handshake is dropped only after the state has moved on.
	return s.state.Load()
}

// greeting handles a message that the gateway sends before it answers connect.
func (r *replyPump) greeting(op ws.OpCode, m frames.Message) error {
	h := r.shake.Load()
	if h == nil {
		return nil // the session has ended
	}
	var reply frames.Reply
	switch asked := h.asked.Load(); {
	case asked != nil && reply.Scan(m) && reply.ID != nil && reply.ID.Text() == asked.ID.Text():
		r.flush()
		return r.hello(h, asked, op, m)
	case !r.proxy.keyMode():
		r.forward.addMessage(op, m)
	default: // the client has had the sidecar's own challenge
		if challenge, ok := frames.ParseChallenge(m, time.Now()); ok {
			r.gateway.sendMessage(asked.Rebuild(asked.identity, challenge))
		}
	}
	return nil
}

// hello handles the gateway's answer to connect.
func (r *replyPump) hello(h *handshake, asked *application, op ws.OpCode, m frames.Message) error {
	p, hello := r.proxy, frames.ParseHello(m)
	if hello == nil {
		return &ending{ws.StatusInternalServerError, "the gateway's answer to connect is no hello-ok", GatewayDown}
	}
	if !hello.OK {
		if asked.key != nil {
			p.noteKeyRefused(asked, hello.ErrorCode)
		}
		// The gateway's own close frame follows, and is relayed too.
		r.greeted = asked.key == nil
		r.beginClosing(GatewayRefused, "the gateway refused connect: "+hello.ErrorCode)
		r.forward.addMessage(op, m)
		return nil
	}

	who, device := granted(hello, asked), asked.DeviceID
	if asked.key != nil {
		who.Key, device = asked.key, asked.identity.DeviceID()
		who.Scopes = who.Scopes.Intersect(asked.key.Scopes)
		if who.Role != asked.key.Role {
			return r.reject(asked.ID, authz.WrongRole, frames.Unauthorized("the gateway granted another role than the key's", ""))
		}
	}
	if r.shutOut(who.Role) {
		return r.reject(asked.ID, authz.WrongRole, roleShutOut())
	}
	p.mu.Lock()
	ok := r.grant(who, device)
	p.mu.Unlock()
	if !ok {
		return r.reject(asked.ID, BadKey, frames.BadToken(0))
	}

	a := r.access.Load()
	p.noteUnknownMethods(hello.Methods)
	if !p.cfg.Observe && (a.who.Key != nil || a.policy.Narrows()) {
		p.narrow(hello, a)
		m = frames.Message{hello.Encode()}
	}
	if a.policy.Admits(who.Role) {
		h.report(p, &a.client, Allow, HandshakeOK, "")
	} else {
		h.report(p, &a.client, WouldDeny, authz.WrongRole, roleShutOut().Message)
	}
	r.greeted = true
	r.forward.addMessage(op, m)
	r.forward.flush()
	if r.state.CompareAndSwap(awaitingHello, open) {
		r.shake.Store(nil)
	}
	close(h.answered)
	return nil
}

// granted works out who the gateway takes a connection to be.
func granted(hello *frames.Hello, asked *application) authz.Principal {
	who := authz.Principal{Role: authz.Role(hello.Role), Scopes: authz.KnownScopes(hello.Scopes)}
	if hello.Protocol > 3 {
		return who
	}
	// Protocol 3 reports a device token's scopes, which can be wider than the
	// connection's. Without a device it reports nothing, and grants the role
	// that was asked for with no scopes.
	role, scopes := asked.Role, asked.Scopes
	if asked.key != nil {
		role, scopes = asked.identity.Role, asked.identity.Scopes
	}
	who.Scopes = who.Scopes.Intersect(authz.KnownScopes(scopes))
	if !hello.HasAuth {
		who.Role = cmp.Or(authz.Role(role), authz.Operator)
	}
	return who
}

// grant binds who to the policy in force. It reports false if who's key no
// longer stands as it did. The caller holds the proxy's lock.
func (s *session) grant(who authz.Principal, device string) bool {
	p := s.proxy
	a := &access{policy: p.Policy(), who: who}
	a.client = Client{Conn: s.id, Addr: s.addr, Device: device, Role: who.Role, Scopes: who.Scopes}
	if !p.cfg.Observe {
		a.client.Scopes = a.policy.Narrow(who.Scopes)
	}
	var expiry *ending
	var left time.Duration
	if was := who.Key; was != nil {
		key := a.policy.Key(was.Hash)
		if key == nil || key.Expired(time.Now()) || key.Role != was.Role || key.Scopes != was.Scopes {
			return false
		}
		a.who.Key, a.client.Key, a.limiter = key, key, p.limiter(key)
		if !key.Expires.IsZero() {
			expiry, left = revoked(), time.Until(key.Expires)
		}
	}
	s.endAfter(left, expiry)
	s.access.Store(a)
	return true
}

// narrow edits hello-ok to show a client what it really has.
func (p *Proxy) narrow(hello *frames.Hello, a *access) {
	mayCall := func(method []byte) bool { return a.policy.Decide(a.who, method).Allow }
	hello.KeepMethods(mayCall)
	key, ceiling := a.who.Key, a.policy.Ceiling().Implied()
	// An admin's list may hold scopes newer than those we know; keep it if we can.
	if key != nil || ceiling&authz.Admin == 0 || hello.Protocol <= 3 {
		hello.SetScopes(a.client.Scopes.Names())
	}
	if key == nil {
		if a.who.Scopes&^ceiling != 0 {
			p.notices.ceilingIgnored.Do(func() {
				p.log.Warn("the gateway ignores X-OpenClaw-Scopes: METHODGATE_MAX_SCOPES binds requests, but not the gateway's events or its handlers' own checks")
			})
		}
		return
	}
	hello.RemoveTokens()
	hello.KeepEvents(key.Hears)
	hello.KeepSnapshot(mayCall)
	if key.Confined() {
		hello.Minimize()
	}
}

// failHandshake ends the handshake, if it is still under way.
func (s *session) failHandshake(result authz.Reason, message string) {
	h := s.shake.Swap(nil)
	if h == nil {
		return
	}
	client := &Client{Conn: s.id, Addr: s.addr}
	if asked := h.asked.Load(); asked != nil {
		client.Key = asked.key
	}
	h.report(s.proxy, client, Deny, cmp.Or(result, Abandoned), message)
}

// report records the handshake's result, once.
func (h *handshake) report(p *Proxy, client *Client, outcome Outcome, result authz.Reason, message string) {
	if !h.reported.Swap(true) {
		p.observe(&Event{Kind: Handshake, Outcome: outcome, Client: client, Decision: authz.Decision{Allow: outcome == Allow, Reason: result, Message: message}})
	}
}
