package proxy

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
)

// serveWebSocket upgrades a client and starts its session. It returns at once,
// so that an idle connection does not keep the HTTP server's buffers.
func (p *Proxy) serveWebSocket(w http.ResponseWriter, r *http.Request, from source) {
	fail := func(status int, result authz.Reason, code frames.Code, message string) {
		p.observe(&Event{Kind: Handshake, Outcome: Deny, Client: &Client{Addr: from.addr}, Decision: authz.Decision{Reason: result, Message: message}})
		writeError(w, status, code, message)
	}
	// The upgrader would check only after the gateway had been dialled.
	if r.Header.Get("Sec-WebSocket-Version") != "13" {
		w.Header().Set("Sec-WebSocket-Version", "13")
		fail(http.StatusUpgradeRequired, BadRequest, frames.InvalidRequest, "Sec-WebSocket-Version must be 13")
		return
	}
	key, err := base64.StdEncoding.DecodeString(r.Header.Get("Sec-WebSocket-Key"))
	if err != nil || len(key) != 16 || !r.ProtoAtLeast(1, 1) || r.Host == "" || r.ContentLength != 0 {
		fail(http.StatusBadRequest, BadRequest, frames.InvalidRequest, "malformed WebSocket upgrade (RFC 6455, section 4.1)")
		return
	}
	started := false
	defer func() {
		if !started {
			p.upgrades.Add(-1)
		}
	}()
	if p.upgrades.Add(1) > int64(p.cfg.Limits.Connections) {
		w.Header().Set("Retry-After", "1")
		fail(http.StatusServiceUnavailable, ConnectionLimit, frames.Unavailable, "too many connections (METHODGATE_MAX_CONNECTIONS)")
		return
	}

	h, protocols := &handshake{answered: make(chan struct{})}, tokens(r.Header, "Sec-WebSocket-Protocol")
	if p.keyMode() {
		h.header = pickHeaders(r.Header, "Origin", "User-Agent")
		// With no gateway to ask yet, choose as it does: the first on offer.
		started = p.start(w, r, ws.HTTPUpgrader{Protocol: func(string) bool { return true }}, from, h, nil)
		return
	}
	gateway, err := p.dial(r.Context(), r.URL, r.Host, p.outboundHeader(r, from), protocols)
	if refusal, ok := errors.AsType[*upgradeRefusal](err); ok {
		p.observe(&Event{Kind: Handshake, Outcome: Deny, Client: &Client{Addr: from.addr}, Decision: authz.Decision{Reason: GatewayRefused, Message: refusal.Error()}})
		p.relayRefusal(w, refusal)
		return
	}
	if err != nil {
		if r.Context().Err() == nil {
			p.noteUnreachable(err)
		}
		fail(http.StatusBadGateway, GatewayDown, frames.Unavailable, "the gateway is unavailable")
		return
	}
	upgrader := ws.HTTPUpgrader{Header: gateway.header, Protocol: func(offered string) bool { return offered == gateway.protocol }}
	if started = p.start(w, r, upgrader, from, h, gateway); !started {
		hangUp(gateway.conn)
	}
}

// start answers 101 and hands both connections to a new session. In key mode
// there is no gateway yet.
func (p *Proxy) start(w http.ResponseWriter, r *http.Request, upgrader ws.HTTPUpgrader, from source, h *handshake, gateway *gatewayConn) bool {
	upgrader.Timeout = p.cfg.Limits.Stall
	conn, rw, _, err := upgrader.Upgrade(r, w)
	if err != nil {
		if conn != nil {
			hangUp(conn)
		}
		return false
	}
	s := p.newSession(conn, from.addr, h)
	if gateway != nil {
		s.attach(gateway)
	} else {
		s.client.sendMessage(frames.NewChallenge(time.Now()))
	}
	if p.stopping.Load() { // Shutdown may have missed this session
		s.endLater(restarting())
	}
	go s.run(&s.client, &s.requests, &s.requests.assembly, buffered(rw.Reader))
	return true
}

// buffered returns a copy of what r has read ahead.
func buffered(r *bufio.Reader) []byte {
	early, _ := r.Peek(r.Buffered()) // cannot fail
	return bytes.Clone(early)
}

func (p *Proxy) relayRefusal(w http.ResponseWriter, refusal *upgradeRefusal) {
	defer refusal.Body.Close()
	p.checkAttribution(refusal.Response)
	maps.Copy(w.Header(), endToEnd(refusal.Header))
	w.WriteHeader(refusal.StatusCode)
	_, _ = io.Copy(patient(w, p.cfg.Limits.Stall), refusal.Body) // the status is sent; a cut body shows by itself
}

func isUpgrade(r *http.Request) bool {
	return r.Method == http.MethodGet && strings.EqualFold(r.Header.Get("Upgrade"), "websocket") && hasToken(r.Header, "Connection", "upgrade")
}
