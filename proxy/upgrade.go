package proxy

import (
	"bytes"
	"context"
	"crypto/sha1"
	"encoding/base64"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/budget"
	"methodgate/proxy/internal/httpgate"
	"methodgate/proxy/internal/lobby"
	"methodgate/proxy/internal/wsconn"
)

// A socketServer turns upgrades into sessions.
type socketServer struct {
	services
	rules    requestRules
	budget   *budget.Budget
	buffers  wsconn.Pool
	lastConn atomic.Uint64
}

func isUpgrade(r *http.Request) bool {
	return r.Method == http.MethodGet && strings.EqualFold(r.Header.Get("Upgrade"), "websocket") &&
		slices.ContainsFunc(httpgate.Tokens(r.Header, "Connection"), func(token string) bool { return strings.EqualFold(token, "upgrade") })
}

// serve reports whether it has taken the connection, and the ticket with it. It
// returns at once, so that an idle session does not keep the HTTP server's buffers.
func (v *socketServer) serve(w http.ResponseWriter, r *http.Request, from authn.Source, e *Event, ticket *lobby.Ticket) bool {
	if failure := v.check(w, r); failure != nil {
		v.report.refuseHTTP(w, e, failure)
		return false
	}
	h := &handshake{services: &v.services, answered: make(chan struct{})}
	gateway, protocols := &upstream.Conn{}, httpgate.Tokens(r.Header, "Sec-WebSocket-Protocol")
	if v.auth.Keys {
		// The gateway is dialled only for a valid key. So a stranger costs it nothing,
		// and cannot use up what it allots to the one address that all keys share.
		h.later = &laterDial{httpgate.PublicHost(r, from), httpgate.OwnHeader(r)}
		gateway.Protocol = append(protocols, "")[0] // it would choose the first too
	} else if gateway = v.dial(w, r, from, e, protocols); gateway == nil {
		return false
	}
	conn, early, err := accept(w, r, gateway, v.limits.Stall)
	if err != nil {
		if gateway.Socket != nil {
			wsconn.HangUp(gateway.Socket)
		}
		ticket.Leave()
		return true
	}
	h.ticket = ticket
	s := v.newSession(conn, from.Addr, h)
	if gateway.Socket != nil {
		s.attach(gateway.Socket, gateway.Early, v.limits.Stall)
	} else {
		s.client.SendText(frames.NewChallenge(time.Now()))
	}
	if v.rules.stopping.Load() { // Shutdown may have missed this session
		s.end(restarting())
	}
	go s.run(&s.client, &s.requests, &s.requests.assembly, early)
	return true
}

// check applies RFC 6455, section 4.2.1. Like the gateway it also takes HTTP/1.0,
// which nginx speaks unless it is told otherwise.
func (v *socketServer) check(w http.ResponseWriter, r *http.Request) *httpError {
	key, err := base64.StdEncoding.DecodeString(r.Header.Get("Sec-WebSocket-Key"))
	switch {
	case r.Header.Get("Sec-WebSocket-Version") != "13":
		w.Header().Set("Sec-WebSocket-Version", "13")
		return &httpError{status: http.StatusUpgradeRequired, reason: BadRequest, code: frames.InvalidRequest, message: "Sec-WebSocket-Version must be 13"}
	case err != nil || len(key) != 16 || r.ProtoMajor != 1 || r.Host == "" || r.ContentLength != 0:
		return &httpError{status: http.StatusBadRequest, reason: BadRequest, code: frames.InvalidRequest, message: "malformed WebSocket upgrade (RFC 6455, section 4.1)"}
	case v.registry.full():
		return tooManyConnections(errFull.Error())
	}
	return nil
}

// dial passes the upgrade on. If that fails it answers the client, and returns nil.
func (v *socketServer) dial(w http.ResponseWriter, r *http.Request, from authn.Source, e *Event, protocols []string) *upstream.Conn {
	gateway, err := v.gateway.Dial(r.Context(), r.URL, r.Host, v.gate.Header(r, from, false, v.ceiling()), protocols)
	switch refusal, refused := errors.AsType[*upstream.Refusal](err); {
	case refused:
		e.Outcome, e.Decision = Deny, authz.Decision{Reason: GatewayRefused, Message: refusal.Error()}
		v.report.observe(e)
		v.report.checkAttribution(refusal.Response)
		maps.Copy(w.Header(), v.gate.EndToEnd(refusal.Header))
		w.WriteHeader(refusal.StatusCode)
		_, _ = io.Copy(httpgate.Writer{ResponseWriter: w, Stall: v.limits.Stall}, refusal.Body) // the status is sent; a cut body shows by itself
	case err != nil:
		if r.Context().Err() == nil {
			v.report.unreachable(v.gateway, err)
		}
		v.report.refuseHTTP(w, e, badGateway())
	default:
		v.gate.EndToEnd(gateway.Header)
	}
	return gateway
}

// accept answers 101 as the gateway did (RFC 6455, section 4.2.2). early is what
// the client has sent behind its request.
func accept(w http.ResponseWriter, r *http.Request, gateway *upstream.Conn, stall time.Duration) (conn net.Conn, early []byte, err error) {
	conn, rw, err := http.NewResponseController(w).Hijack()
	if err != nil {
		http.Error(w, "this server cannot hand a connection over", http.StatusInternalServerError)
		return nil, nil, err
	}
	proof := sha1.Sum([]byte(r.Header.Get("Sec-WebSocket-Key") + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"))
	head := "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: " + base64.StdEncoding.EncodeToString(proof[:]) + "\r\n"
	if gateway.Protocol != "" {
		head += "Sec-WebSocket-Protocol: " + gateway.Protocol + "\r\n"
	}
	// The writer keeps its first error for Flush.
	_ = conn.SetWriteDeadline(time.Now().Add(stall))
	_, _ = rw.WriteString(head)
	_ = gateway.Header.Write(rw)
	_, _ = rw.WriteString("\r\n")
	if err := errors.Join(rw.Flush(), conn.SetDeadline(time.Time{})); err != nil {
		wsconn.HangUp(conn)
		return nil, nil, err
	}
	early, _ = rw.Peek(rw.Reader.Buffered()) // cannot fail
	return conn, bytes.Clone(early), nil
}

// newSession registers a session for a client that has just been upgraded.
func (v *socketServer) newSession(client net.Conn, addr netip.Addr, h *handshake) *session {
	s := &session{id: v.lastConn.Add(1), addr: addr, report: v.report, buffers: &v.buffers, conns: []net.Conn{client}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.client.Open(client, false, v.limits.Stall, s)
	s.requests = requestPump{
		session: s, rules: &v.rules, decoder: frames.Decoder{Masked: true}, assembly: budget.Assembly{Budget: v.budget, Owner: s},
		forward: wsconn.Batch{To: &s.gateway, Pool: &v.buffers}, answers: wsconn.Batch{To: &s.client, Pool: &v.buffers, Own: true},
	}
	s.replies = replyPump{session: s, assembly: budget.Assembly{Budget: v.budget, Owner: s}, forward: wsconn.Batch{To: &s.client, Pool: &v.buffers}}
	ticket, registry := h.ticket, v.registry
	s.released = func(s *session) {
		ticket.Leave()
		registry.remove(s)
	}
	s.pumps.Store(1) // for the client's, which the caller starts
	h.session = s
	s.handshake.Store(h)
	s.endAfter(v.limits.Handshake, &ending{ws.StatusPolicyViolation, "handshake timeout", TimedOut})
	v.registry.add(s)
	return s
}
