package socket

import (
	"golang.org/x/net/http/httpguts"

	"bytes"
	"crypto/sha1"
	"encoding/base64"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/httperror"
	"methodgate/proxy/internal/preauth"
	"methodgate/proxy/internal/wsconn"
)

// IsUpgrade reports whether a request asks for a WebSocket.
func IsUpgrade(r *http.Request) bool {
	if r.Method != http.MethodGet || !strings.EqualFold(r.Header.Get("Upgrade"), "websocket") {
		return false
	}
	return httpguts.HeaderValuesContainsToken(r.Header["Connection"], "upgrade")
}

// Upgrade reports whether it has taken the request's connection, and the slot with it.
// It returns at once, so that an idle connection does not keep the HTTP server's buffers.
func (s *Server) Upgrade(w http.ResponseWriter, r *http.Request, from authn.Source, slot *preauth.Slot) bool {
	if refused := s.checkUpgrade(w, r); refused != nil {
		httperror.Refuse(w, refused, s.config.Report, NewEvent(from))
		return false
	}
	negotiator, err := s.newNegotiator(&s.config, r, from)
	if err != nil {
		s.answerFailedDial(w, r, NewEvent(from), err)
		return false
	}
	protocol, header := negotiator.upgradeAnswer()
	client, early, err := accept(w, r, protocol, header, s.config.StallTimeout)
	if err != nil {
		negotiator.abandon()
		slot.Release()
		return true
	}
	conn := s.newConnection(client, from.Addr, slot, negotiator)
	negotiator.start(conn)
	if s.config.Gate.Stopping() { // Drain may have missed this connection
		conn.end(stopping())
	}
	go conn.run(&conn.client, &conn.requests, &conn.requests.assembly, early)
	return true
}

// NewEvent returns the start of the record of an upgrade.
func NewEvent(from authn.Source) *report.Event {
	return &report.Event{Kind: report.Handshake, Client: &report.Client{Addr: from.Addr}}
}

// checkUpgrade applies RFC 6455, section 4.2.1. Like the gateway it also takes
// HTTP/1.0, which nginx speaks unless it is told otherwise.
func (s *Server) checkUpgrade(w http.ResponseWriter, r *http.Request) *refusal.Refusal {
	if r.Header.Get("Sec-WebSocket-Version") != "13" {
		w.Header().Set("Sec-WebSocket-Version", "13")
		w.Header().Set("Upgrade", "websocket") // RFC 9110, section 15.5.22
		return httperror.BadRequest(refusal.WrongVersion, "Sec-WebSocket-Version must be 13")
	}
	nonce, err := base64.StdEncoding.DecodeString(r.Header.Get("Sec-WebSocket-Key"))
	if err != nil || len(nonce) != 16 || r.ProtoMajor != 1 || r.Host == "" || r.ContentLength != 0 {
		return httperror.BadRequest(refusal.Invalid, "malformed WebSocket upgrade (RFC 6455, section 4.1)")
	}
	if s.registry.full() {
		return refusal.Postpone(report.ConnectionLimit, errFull.Error())
	}
	return nil
}

// answerFailedDial relays the gateway's own refusal of an upgrade, if it gave one.
func (s *Server) answerFailedDial(w http.ResponseWriter, r *http.Request, event *report.Event, err error) {
	reporter := s.config.Report
	gateways, refused := errors.AsType[*upstream.Refusal](err)
	if !refused {
		if r.Context().Err() == nil {
			reporter.Unreachable(err)
		}
		httperror.Refuse(w, httperror.BadGateway(), reporter, event)
		return
	}
	event.Outcome = report.Deny
	event.Decision = authz.Decision{Reason: report.GatewayRefused, Message: gateways.Error()}
	reporter.Record(event)
	reporter.CheckAttribution(gateways.Response)

	maps.Copy(w.Header(), s.config.Headers.EndToEnd(gateways.Header))
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(s.config.StallTimeout)) // or the server has its own
	w.WriteHeader(gateways.StatusCode)
	_, _ = io.Copy(w, gateways.Body) // the status is sent; a cut body shows by itself
}

// accept answers 101 (RFC 6455, section 4.2.2). early is what the client has sent
// behind its request.
func accept(
	w http.ResponseWriter, r *http.Request, protocol string, header http.Header, stall time.Duration,
) (conn net.Conn, early []byte, err error) {
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		http.Error(w, "this server cannot hand a connection over", http.StatusInternalServerError)
		return nil, nil, err
	}
	proof := sha1.Sum([]byte(r.Header.Get("Sec-WebSocket-Key") + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"))
	head := "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n" +
		"Sec-WebSocket-Accept: " + base64.StdEncoding.EncodeToString(proof[:]) + "\r\n"
	if protocol != "" {
		head += "Sec-WebSocket-Protocol: " + protocol + "\r\n"
	}
	// The writer keeps its first error for Flush.
	_ = conn.SetWriteDeadline(time.Now().Add(stall))
	_, _ = buffered.WriteString(head)
	_ = header.Write(buffered)
	_ = http.Header{"Set-Cookie": w.Header()["Set-Cookie"]}.Write(buffered) // a sign-in's, renewed
	_, _ = buffered.WriteString("\r\n")
	if err := errors.Join(buffered.Flush(), conn.SetDeadline(time.Time{})); err != nil {
		wsconn.HangUp(conn)
		return nil, nil, err
	}
	early, _ = buffered.Peek(buffered.Reader.Buffered()) // cannot fail
	return conn, bytes.Clone(early), nil
}
