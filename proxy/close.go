package proxy

import (
	"errors"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/proxy/internal/budget"
	"methodgate/proxy/internal/wsconn"
)

// A session closes in three steps.
//
//  1. beginClosing stops the forwarding of requests, and starts the grace period.
//  2. Both peers get a close frame: each other's (relayClose), the sidecar's own
//     (end), or word that the other has gone (lost). Each pump stops at its peer's
//     close frame, or when the grace period ends and hangUp closes the sockets.
//  3. The last pump to stop calls release.

const (
	closeGrace = 2 * time.Second        // for both peers to finish the closing handshake
	shortGrace = 100 * time.Millisecond // for a client that must not be waited for
)

// Close codes from IANA's registry that package ws has no name for.
const (
	statusServiceRestart ws.StatusCode = 1012
	statusTryAgainLater  ws.StatusCode = 1013
)

// An ending is the sidecar's own reason to close a session.
type ending struct {
	code    ws.StatusCode
	message string
	reason  authz.Reason
}

func (e *ending) Error() string { return e.message }

func restarting() *ending { return &ending{statusServiceRestart, "methodgate is stopping", Stopping} }

// errPeerClosed stops a pump that has relayed its peer's close frame.
var errPeerClosed = errors.New("the peer sent a close frame")

// beginClosing reports whether it was the call that moved the session to
// closing. If that cuts the handshake short, it records the given result.
func (s *session) beginClosing(result authz.Reason, message string) bool {
	s.mu.Lock()
	first := s.state.Swap(closing) != closing
	if first {
		s.setTimer(time.AfterFunc(closeGrace, s.hangUp))
		s.cancel()
	}
	s.mu.Unlock()
	if h := s.handshake.Swap(nil); h != nil {
		h.fail(result, message)
	}
	return first
}

// setTimer replaces the session's timer. The caller holds s.mu.
func (s *session) setTimer(next *time.Timer) {
	if s.timer != nil {
		s.timer.Stop()
	}
	s.timer = next
}

// end closes the session for a reason of the sidecar's own. It does not block.
func (s *session) end(e *ending) {
	if s.beginEnding(e) {
		go s.sendEnding(e)
	}
	if e.reason == Revoked || e.reason == Expired {
		// The close frame may be behind a frame that is long, or slowly taken.
		time.AfterFunc(shortGrace, func() {
			if !s.client.Finished() {
				s.hangUp()
			}
		})
	}
}

func (s *session) beginEnding(e *ending) bool {
	if s.state.Load() == closing {
		return false
	}
	s.ended.Store(true)
	if s.beginClosing(e.reason, e.message) && s.access.Load() != nil && e.reason != Stopping {
		s.report.observe(&Event{Kind: Close, Outcome: Deny, Client: s.who(), Decision: authz.Decision{Reason: e.reason, Message: e.message}})
	}
	return true
}

func (s *session) sendEnding(e *ending) {
	const longest = 123 // RFC 6455, section 5.5
	message := e.message[:min(len(e.message), longest)]
	s.client.SendClose(ws.NewCloseFrameBody(e.code, message))
	s.gateway.SendClose(ws.NewCloseFrameBody(ws.StatusGoingAway, message))
}

// endAfter replaces the session's timer, unless the session is closing. A nil
// e only stops it.
func (s *session) endAfter(d time.Duration, e *ending) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.state.Load() == closing:
	case e == nil:
		s.setTimer(nil)
	default:
		s.setTimer(time.AfterFunc(d, func() { s.end(e) }))
	}
}

// Evict ends a session whose message has stalled, or holds memory that others need.
func (s *session) Evict(cause error) {
	s.end(evicted(cause))
	time.AfterFunc(shortGrace, s.hangUp)
}

func evicted(cause error) *ending {
	if errors.Is(cause, budget.ErrStalled) {
		return &ending{ws.StatusPolicyViolation, cause.Error(), Stalled}
	}
	return &ending{statusTryAgainLater, cause.Error(), NoMemory}
}

// Stalled ends a session whose peer has stopped reading.
func (s *session) Stalled(peer *wsconn.Conn) {
	s.report.log.Info("dropping a connection whose peer stopped reading", "conn", s.id, "client", s.addr, "gateway_stalled", peer == &s.gateway)
	if peer == &s.client {
		s.end(&ending{ws.StatusPolicyViolation, "the client stopped reading", Stalled})
		return
	}
	s.report.upstreamErrors.Add(1)
	s.end(&ending{ws.StatusInternalServerError, "gateway connection lost: it stopped reading", Stalled})
}

// stopped tells the peers why one of them is no longer read.
func (s *session) stopped(from *wsconn.Conn, err error) {
	own, isOwn := errors.AsType[*ending](err)
	switch violation, isViolation := errors.AsType[*frames.Violation](err); {
	case errors.Is(err, errPeerClosed):
		return
	case isViolation && from == &s.gateway:
		s.gateway.SendClose(ws.NewCloseFrameBody(violation.Code, violation.Reason))
		s.lost(from, err)
	case isViolation:
		s.reportInvalid(BadFrame, violation.Reason, nil)
		own = &ending{violation.Code, violation.Reason, BadFrame}
		fallthrough
	case isOwn:
		s.beginEnding(own)
		s.sendEnding(own)
	default:
		s.lost(from, err)
		return
	}
	from.Drain()
}

// relayClose passes one peer's close frame to the other, whose reply comes back
// the same way.
func (s *session) relayClose(from, to *wsconn.Conn, body []byte) error {
	s.beginClosing(Abandoned, "closed before hello-ok")
	if s.ended.Load() {
		return errPeerClosed // it is a reply, which must not overtake the other peer's own frame
	}
	if s.pumps.Load() == 1 {
		from.SendClose(body) // nobody else is left to reply
	}
	to.SendClose(body)
	return errPeerClosed
}

// lost closes the session because a peer has vanished.
func (s *session) lost(gone *wsconn.Conn, err error) {
	if gone == &s.client {
		s.beginClosing(Abandoned, "the client left before hello-ok")
		s.gateway.SendClose(ws.NewCloseFrameBody(ws.StatusGoingAway, "client connection lost"))
		return
	}
	if s.beginClosing(GatewayDown, "gateway connection lost") {
		s.report.upstreamErrors.Add(1)
		s.report.log.Debug("gateway connection lost", "conn", s.id, "error", err)
	}
	if !s.client.SendClose(ws.NewCloseFrameBody(ws.StatusInternalServerError, "gateway connection lost")) {
		s.hangUp() // the rest of its frame will never come
	}
}

// hangUp closes the sockets under the pumps, which then finish.
func (s *session) hangUp() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, conn := range s.conns {
		// Close waits for the socket's reader, which may be writing to the other.
		go wsconn.HangUp(conn)
	}
}

func (s *session) release() {
	// A peer whose close frame the other never answered still gets a reply.
	s.client.SendClose(nil)
	s.gateway.SendClose(nil)
	s.mu.Lock()
	s.setTimer(nil)
	s.mu.Unlock()
	for _, conn := range s.conns {
		wsconn.HangUp(conn)
	}
	s.released(s)
}
