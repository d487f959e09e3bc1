package socket

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/admit"
	"methodgate/internal/authn"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream/protocol"
	"methodgate/internal/upstream/release"
)

// A negotiator carries out the handshake of one connection. There are two:
// [directNegotiator] and [keyNegotiator]. The methods are called in this order.
type negotiator interface {
	// upgradeAnswer returns the subprotocol and the other headers of the 101.
	upgradeAnswer() (protocol string, header http.Header)

	// start is called once the 101 has been sent.
	start(conn *connection)

	// connect takes the client's request, and reports whether to forward it as it is.
	connect(h *handshake, request *protocol.Connect) (forward bool, err error)

	// interim takes a message of the gateway's that comes before its answer, and
	// reports whether the client gets it.
	interim(h *handshake, message frames.Message) (relay bool)

	// refused takes the gateway's refusal, and reports whether the client gets the
	// gateway's later messages. It gets the refusal itself unless there is an error.
	refused(h *handshake, hello *protocol.Hello) (relayRest bool, err error)

	// accepted takes the gateway's hello-ok, and returns who the connection is.
	accepted(h *handshake, hello *protocol.Hello) (login authn.Login, device string, err error)

	// abandon is called instead of start if the 101 could not be sent.
	abandon()
}

// A newNegotiator prepares the handshake for an upgrade.
type newNegotiator func(config *Config, r *http.Request, from authn.Source) (negotiator, error)

// A handshake is the state of a connection until the gateway answers connect.
//
// The client's goroutine calls connect with its first message, and then waits for
// answered. The gateway's goroutine calls reply with each of its messages until one
// is the answer. Any goroutine may call fail.
type handshake struct {
	conn       *connection
	auth       *authn.Authority
	registry   *registry
	hellos     *hellos
	negotiator negotiator
	answered   chan struct{} // closed once the client has been sent the answer

	request  atomic.Pointer[protocol.Connect]
	shown    atomic.Pointer[authn.Credential] // valid or not
	reported atomic.Bool

	// The handshake's timer and the dial can both give up. The second waits here, so that its close frame follows the first one's answer.
	rejecting sync.Mutex
}

func newHandshake(conn *connection, negotiator negotiator) *handshake {
	server := conn.server
	return &handshake{
		conn:       conn,
		auth:       server.config.Auth,
		registry:   server.registry,
		hellos:     &server.hellos,
		negotiator: negotiator,
		answered:   make(chan struct{}),
	}
}

// connect judges the client's first message, and reports whether to forward it.
func (h *handshake) connect(request *frames.Request, message frames.Message) (forward bool, err error) {
	if fault := request.Scan(message); fault != "" {
		h.conn.recordInvalid(authz.Reason(fault), fault.Message(), request.ID)
		return false, h.rejectID(request.ID, report.NotConnect, invalidRequest("invalid handshake: "+fault.Message()))
	}
	if string(request.Method) != protocol.ConnectMethod {
		failure := invalidRequest("invalid handshake: first request must be connect")
		return false, h.rejectID(request.ID, report.NotConnect, failure)
	}
	connect := protocol.ParseConnect(request.ID, request.Params(message))
	h.request.Store(connect)
	return h.negotiator.connect(h, connect)
}

// reply handles a message of the gateway's. It returns what to send to the client,
// if anything, and whether the gateway's later messages are the client's to have.
func (h *handshake) reply(message frames.Message) (_ frames.Message, answered bool, err error) {
	var hello *protocol.Hello
	if request := h.request.Load(); request != nil {
		hello, answered = h.hellos.Parse(message, request.ID)
	}
	if !answered {
		if !h.negotiator.interim(h, message) {
			return nil, false, nil
		}
		return message, false, nil
	}
	if hello == nil {
		const problem = "the gateway's answer to connect is no hello-ok"
		return nil, false, &ending{code: ws.StatusInternalServerError, message: problem, reason: report.GatewayDown}
	}
	if !hello.OK {
		relayRest, err := h.negotiator.refused(h, hello)
		if err != nil {
			return nil, false, err
		}
		// The gateway's own close frame follows, and is relayed too.
		h.conn.beginClosing(report.GatewayRefused, "the gateway refused connect: "+hello.ErrorCode)
		return message, relayRest, nil
	}
	caller, err := h.admit(hello)
	if err != nil {
		return nil, false, err
	}
	narrowed := h.hellos.narrow(hello, h.auth.Enforced(caller.Policy), caller)
	if caller.InBrowser {
		h.welcome(hello, caller)
	}
	limited := hello.LimitPayload(int64(h.conn.server.config.MaxMessageBytes))
	if narrowed || limited {
		message = frames.Message{hello.Encode()}
	}
	return message, true, nil
}

// admit makes the connection a caller, if the policy and the limit let it in.
func (h *handshake) admit(hello *protocol.Hello) (*authn.Caller, error) {
	login, device, err := h.negotiator.accepted(h, hello)
	if err != nil {
		return nil, err
	}
	policy := h.auth.Policy()
	login.Unlisted = h.hellos.unlisted(policy, hello)
	noted, err := h.admitPrincipal(login.Who)
	if err != nil {
		return nil, err
	}
	if err := h.confine(login); err != nil {
		return nil, err
	}
	if !h.registry.admit(h.conn, login.Holder()) {
		return nil, h.reject(report.ConnectionLimit, unavailable(errFull.Error()))
	}
	h.conn.device = device
	h.conn.lease, err = h.auth.Lease(login, h.conn)
	if err != nil {
		return nil, h.reject(report.BadKey, frames.BadToken(0))
	}
	h.conn.meetDeadline()
	h.conn.slot.Release()
	h.conn.report.CheckMethods(policy, hello.Methods)

	if noted != nil {
		h.record(h.conn.who(), report.WouldDeny, authz.Decision{Reason: noted.Reason, Message: noted.HTTPMessage()})
	} else {
		h.record(h.conn.who(), report.Allow, authz.Decision{Allow: true, Reason: report.HandshakeOK})
	}
	return h.conn.Caller(), nil
}

// confine gives the connection of a bound key what it needs for that.
func (h *handshake) confine(login authn.Login) error {
	conn := h.conn
	key := login.Who.Key
	if key == nil || key.Agent == "" {
		return nil
	}
	conn.confined = newConfined()
	if !key.Personal() {
		return nil
	}
	h.awaitFeed(3 * time.Second)
	toolEvents := slices.Contains(h.request.Load().Caps(), "tool-events")
	conn.confined.subscriber = conn.server.config.Events.Join(login.AsPerson(), conn, toolEvents)
	if conn.confined.subscriber == nil {
		return h.reject(report.GatewayDown, unavailable("methodgate cannot listen to the gateway now; its log tells the owner why"))
	}
	return nil
}

// awaitFeed gives the feed a moment to connect, if it has not.
func (h *handshake) awaitFeed(limit time.Duration) {
	ctx, cancel := context.WithTimeout(h.conn.ctx, limit)
	defer cancel()
	h.conn.server.config.Feed.Await(ctx)
}

// admitPrincipal ends the connection if the gate does not let its role or its scopes in. noted is a refusal that observe mode lets pass.
func (h *handshake) admitPrincipal(who authz.Principal) (noted *refusal.Refusal, err error) {
	refused, enforced := h.conn.server.config.Gate.Connect(who)
	if enforced {
		return nil, h.reject(refused.Reason, encodeRefusal(refused))
	}
	return refused, nil
}

// granted works out who the gateway takes a connection to be, which asked for the
// given role and scopes.
func granted(hello *protocol.Hello, role string, scopes []string) authz.Principal {
	who := authz.Principal{Role: authz.Role(hello.Role), Scopes: authz.KnownScopes(hello.Scopes)}
	if hello.Protocol > 3 && (hello.DeviceToken == "" || release.Compare(hello.Version) >= 0) {
		return who
	}
	// Older releases report a device token's scopes, which can be wider than the
	// connection's. Without a device, protocol 3 reports nothing, and grants the role
	// that was asked for with no scopes.
	who.Scopes = who.Scopes.Intersect(authz.KnownScopes(scopes))
	if !hello.HasAuth {
		who.Role = cmp.Or(authz.Role(role), authz.Operator)
	}
	return who
}

// hasUnknownScope reports whether hello-ok grants a scope that may open anything,
// for all that the sidecar knows.
func hasUnknownScope(hello *protocol.Hello) bool {
	return len(authz.KnownScopes(hello.Scopes).Names()) < len(hello.Scopes)
}

// reject answers connect in the gateway's place, and ends the connection.
func (h *handshake) reject(result authz.Reason, failure *frames.Error) error {
	return h.rejectID(h.request.Load().ID, result, failure)
}

func (h *handshake) rejectID(id frames.ID, result authz.Reason, failure *frames.Error) *ending {
	why := &ending{code: ws.StatusPolicyViolation, message: failure.Message, reason: result}
	if failure.Code == frames.Unavailable {
		why.code = statusTryAgainLater
	}
	h.rejecting.Lock()
	defer h.rejecting.Unlock()
	if h.conn.beginEnding(why) {
		h.conn.client.SendText(frames.AppendError(nil, id, failure))
	}
	return why
}

// finish lets the client's requests through, once it has been sent hello-ok.
func (h *handshake) finish() {
	if h.conn.state.CompareAndSwap(awaitingHello, open) {
		h.conn.handshake.Store(nil)
	}
	close(h.answered)
}

// fail records a handshake that was cut short.
func (h *handshake) fail(result authz.Reason, message string) {
	client := &report.Client{Conn: h.conn.id, Addr: h.conn.addr}
	if shown := h.shown.Load(); shown != nil {
		client.Key = shown.Key
		client.User = shown.User.Name
		if result == report.BadKey && shown.Expired(time.Now()) {
			message = "unauthorized: " + admit.KeyExpired
		}
	}
	h.record(client, report.Deny, authz.Decision{Reason: result, Message: message})
}

// record reports the handshake's result, once.
func (h *handshake) record(client *report.Client, outcome report.Outcome, decision authz.Decision) {
	if !h.reported.Swap(true) {
		h.conn.report.Record(&report.Event{Kind: report.Handshake, Outcome: outcome, Client: client, Decision: decision})
	}
}

func invalidRequest(message string) *frames.Error {
	return &frames.Error{Code: frames.InvalidRequest, Message: message}
}

func unavailable(message string) *frames.Error {
	return &frames.Error{Code: frames.Unavailable, Message: message, RetryAfter: time.Second}
}
