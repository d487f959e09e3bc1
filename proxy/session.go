package proxy

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
)

// A state is where a session stands. It only moves forward.
type state = int32

const (
	awaitingConnect state = iota // the client's first message is still to come
	awaitingHello                // the gateway's answer to it is still to come
	open                         // requests are judged and relayed
	closing                      // nothing more from the client is forwarded
)

// Close codes from IANA's registry that package ws has no name for.
const (
	statusServiceRestart ws.StatusCode = 1012
	statusTryAgainLater  ws.StatusCode = 1013
)

// A session is one client's WebSocket and the matching one to the gateway.
// Two goroutines run it, one reading each peer; the last to finish closes both
// sockets.
type session struct {
	proxy           *Proxy
	id              uint64
	addr            netip.Addr
	client, gateway peer
	requests        requestPump
	replies         replyPump

	state    atomic.Int32
	access   atomic.Pointer[access] // set when the handshake succeeds
	shake    atomic.Pointer[handshake]
	inFlight atomic.Int32 // an estimate of the requests that await an answer
	pumps    atomic.Int32 // still running
	ended    atomic.Bool  // the sidecar sends both close frames itself

	ctx    context.Context // ends when the session starts closing
	cancel context.CancelFunc

	mu    sync.Mutex
	timer *time.Timer // what ends the present state: the handshake's limit, the key's expiry or the closing grace
	conns []net.Conn
}

// An ending is the sidecar's own reason to close a session.
type ending struct {
	code   ws.StatusCode
	reason string
	result authz.Reason // of the handshake, if that is still under way
}

func (e *ending) Error() string { return e.reason }

// errPeerClosed stops a pump that has relayed its peer's close frame.
var errPeerClosed = errors.New("the peer sent a close frame")

// newSession registers a session for a client that has just been upgraded.
func (p *Proxy) newSession(client net.Conn, addr netip.Addr, h *handshake) *session {
	s := &session{proxy: p, id: p.lastConn.Add(1), addr: addr, conns: []net.Conn{client}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.client.session, s.gateway.session = s, s
	s.client.init(client)
	s.gateway.masked, s.gateway.done = true, true // until it is attached
	s.requests.init(s)
	s.replies.init(s)
	s.pumps.Store(1) // for the client's, which the caller starts
	s.shake.Store(h)
	s.endAfter(p.cfg.Limits.Handshake, &ending{ws.StatusPolicyViolation, "handshake timeout", TimedOut})

	p.mu.Lock()
	defer p.mu.Unlock()
	p.sessions[s] = struct{}{}
	return s
}

// attach gives the session its connection to the gateway, and starts reading it.
func (s *session) attach(g *gatewayConn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state.Load() == closing {
		hangUp(g.conn)
		return
	}
	s.conns = append(s.conns, g.conn)
	s.gateway.mu.Lock()
	s.gateway.init(g.conn)
	s.gateway.done = false
	s.gateway.mu.Unlock()
	s.pumps.Add(1)
	go s.run(&s.gateway, &s.replies, &s.replies.assembly, g.early)
}

// run reads one peer to its end. early is what came with the HTTP upgrade.
func (s *session) run(from *peer, c consumer, held *assembly, early []byte) {
	err := c.consume(early)
	c.flush()
	if err == nil {
		err = from.read(&s.proxy.buffers, c)
	}
	if err == nil {
		// A stack that has grown stays so. A new goroutine waits on the smallest,
		// which saves a quiet connection a third of its memory.
		go s.run(from, c, held, nil)
		return
	}
	held.reset()
	s.stopped(from, err)
	if s.pumps.Add(-1) == 0 {
		s.release()
	}
}

// stopped tells the peers why one of them is no longer read.
func (s *session) stopped(from *peer, err error) {
	var e *ending
	switch violation, isViolation := errors.AsType[*frames.Violation](err); {
	case errors.Is(err, errPeerClosed):
		return
	case isViolation && from == &s.gateway:
		s.gateway.sendClose(ws.NewCloseFrameBody(violation.Code, violation.Reason))
		s.lost(from, err)
	case isViolation:
		s.reportInvalid(BadFrame, violation.Reason, nil)
		s.end(&ending{violation.Code, violation.Reason, BadFrame})
	case errors.As(err, &e):
		s.end(e)
	default:
		s.lost(from, err)
		return
	}
	// Closing a socket with unread input resets it, and the peer could lose the
	// close frame. So say that nothing more will come, and read to the end.
	if half, ok := from.conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite()
	}
	_, _ = io.Copy(io.Discard, from.conn)
}

// relayClose passes one peer's close frame to the other, whose reply comes back
// the same way.
func (s *session) relayClose(from, to *peer, body []byte) error {
	s.beginClosing(Abandoned, "closed before hello-ok")
	if s.ended.Load() {
		return errPeerClosed // it is a reply, which must not overtake the other peer's own frame
	}
	if s.pumps.Load() == 1 {
		from.sendClose(body) // nobody else is left to reply
	}
	to.sendClose(body)
	return errPeerClosed
}

// lost closes the session because a peer vanished or stopped reading.
func (s *session) lost(gone *peer, err error) {
	if gone == &s.client {
		s.beginClosing(Abandoned, "the client left before hello-ok")
		s.gateway.sendClose(ws.NewCloseFrameBody(ws.StatusGoingAway, "client connection lost"))
		return
	}
	if s.beginClosing(GatewayDown, "gateway connection lost") {
		s.proxy.upstreamErrors.Add(1)
		s.proxy.log.Debug("gateway connection lost", "conn", s.id, "error", err)
	}
	s.client.sendClose(ws.NewCloseFrameBody(ws.StatusInternalServerError, "gateway connection lost"))
}

// writeFailed runs with the failed peer's lock held. A peer that has hung up
// may have left a close code unread, so only a stall is dealt with here, and
// the rest is left to the goroutine that reads that peer.
func (s *session) writeFailed(to *peer, err error) {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		s.proxy.log.Info("dropping a connection whose peer stopped reading", "conn", s.id, "client", s.addr, "gateway_stalled", to == &s.gateway)
		go s.lost(to, err)
	}
}

// end closes the session for a reason of the sidecar's own.
func (s *session) end(e *ending) {
	s.ended.Store(true)
	s.beginClosing(e.result, e.reason)
	s.client.sendClose(ws.NewCloseFrameBody(e.code, e.reason))
	s.gateway.sendClose(ws.NewCloseFrameBody(ws.StatusGoingAway, e.reason))
}

// endLater stops forwarding at once, but does not wait for slow peers.
func (s *session) endLater(e *ending) {
	if s.beginClosing(e.result, e.reason) {
		go s.end(e)
	}
}

// endAfter replaces the session's timer, unless the session is closing. A nil
// e only stops it.
func (s *session) endAfter(d time.Duration, e *ending) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state.Load() == closing {
		return
	}
	if s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
	if e != nil {
		s.timer = time.AfterFunc(d, func() { s.end(e) })
	}
}

// beginClosing reports whether it was the call that moved the session to
// closing. If that cuts the handshake short, it records the given result.
func (s *session) beginClosing(result authz.Reason, message string) bool {
	s.mu.Lock()
	first := s.state.Swap(closing) != closing
	if first {
		if s.timer != nil {
			s.timer.Stop()
		}
		s.timer = time.AfterFunc(closeGrace, s.hangUp)
		s.cancel()
	}
	s.mu.Unlock()
	s.failHandshake(result, message)
	return first
}

// hangUp closes the sockets under the pumps, which then finish.
func (s *session) hangUp() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, conn := range s.conns {
		// Close waits for the socket's reader, which may be writing to the other.
		go hangUp(conn)
	}
}

// release runs when both pumps have finished.
func (s *session) release() {
	// A peer whose close frame the other never answered still gets a reply.
	s.client.sendClose(nil)
	s.gateway.sendClose(nil)
	s.mu.Lock()
	s.timer.Stop()
	s.mu.Unlock()
	for _, conn := range s.conns {
		hangUp(conn)
	}

	p := s.proxy
	p.mu.Lock()
	delete(p.sessions, s)
	p.mu.Unlock()
	p.upgrades.Add(-1)
}

// busy reports whether closing now would probably cost the client an answer.
func (s *session) busy() bool { return s.state.Load() == open && s.inFlight.Load() > 0 }

// evict is endLater with little grace, for a session whose memory others need.
func (s *session) evict(e *ending) {
	s.endLater(e)
	time.AfterFunc(closeGrace/20, s.hangUp)
}
