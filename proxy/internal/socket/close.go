package socket

import (
	"errors"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/authn"
	"methodgate/internal/report"
	"methodgate/proxy/internal/memory"
	"methodgate/proxy/internal/wsconn"
)

// A connection closes in three steps.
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

// An ending is the sidecar's own reason to close a connection.
type ending struct {
	code    ws.StatusCode
	message string
	reason  authz.Reason
	urgent  bool // nothing more may reach the client
}

func (e *ending) Error() string { return e.message }

func stopping() *ending {
	return &ending{code: statusServiceRestart, message: "methodgate is stopping", reason: report.Stopping}
}

func internalError() *ending {
	return &ending{code: ws.StatusInternalServerError, message: "methodgate has met a fault of its own", reason: report.InternalError}
}

// guard is deferred by whatever runs for a connection on a goroutine that is not a pump.
func (c *connection) guard() {
	if c.report.Panicked("a connection", recover()) {
		c.hangUp()
	}
}

func revoked(cause error) *ending {
	return &ending{code: ws.StatusPolicyViolation, message: cause.Error(), reason: authn.ReasonFor(cause), urgent: true}
}

func evicted(cause error) *ending {
	if errors.Is(cause, memory.ErrStalled) {
		return &ending{code: ws.StatusPolicyViolation, message: cause.Error(), reason: report.Stalled}
	}
	return &ending{code: statusTryAgainLater, message: cause.Error(), reason: report.NoMemory}
}

// errPeerClosed stops a pump that has relayed its peer's close frame.
var errPeerClosed = errors.New("the peer sent a close frame")

// beginClosing reports whether it was the call that moved the connection to
// closing. If that cuts the handshake short, it records the given result.
func (c *connection) beginClosing(result authz.Reason, message string) bool {
	c.mu.Lock()
	first := c.state.Swap(closing) != closing
	if first {
		c.setTimerLocked(time.AfterFunc(closeGrace, c.hangUp))
		c.cancel()
	}
	c.mu.Unlock()
	if handshake := c.handshake.Swap(nil); handshake != nil {
		handshake.fail(result, message)
	}
	return first
}

// setTimerLocked replaces the connection's timer.
func (c *connection) setTimerLocked(next *time.Timer) {
	if c.timer != nil {
		c.timer.Stop()
	}
	c.timer = next
}

// end closes the connection for a reason of the sidecar's own. It does not block.
func (c *connection) end(why *ending) {
	defer c.guard()
	if c.beginEnding(why) {
		go c.sendEnding(why)
	}
	if why.urgent {
		// The close frame may be behind a frame that is long, or slowly taken.
		time.AfterFunc(shortGrace, func() {
			if !c.client.Finished() {
				c.hangUp()
			}
		})
	}
}

// beginEnding reports whether the sidecar's close frames are still to be sent.
func (c *connection) beginEnding(why *ending) bool {
	if c.state.Load() == closing {
		return false
	}
	c.ended.Store(true)
	first := c.beginClosing(why.reason, why.message)
	if first && c.access.Load() != nil && why.reason != report.Stopping && why.reason != report.RingOutdated {
		decision := authz.Decision{Reason: why.reason, Message: why.message}
		c.report.Record(&report.Event{Kind: report.Close, Outcome: report.Deny, Client: c.who(), Decision: decision})
	}
	return true
}

func (c *connection) sendEnding(why *ending) {
	defer c.guard()
	const longest = 123 // RFC 6455, section 5.5
	message := why.message[:min(len(why.message), longest)]
	c.client.SendClose(ws.NewCloseFrameBody(why.code, message))
	c.gateway.SendClose(ws.NewCloseFrameBody(ws.StatusGoingAway, message))
}

// limitHandshake ends the connection after a delay, unless it has authenticated or is closing by then.
func (c *connection) limitHandshake(delay time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.setTimerLocked(time.AfterFunc(delay, c.handshakeTimedOut))
}

// handshakeTimedOut tells a client that has done its part to try again, since then the gateway is the one that is late.
func (c *connection) handshakeTimedOut() {
	defer c.guard()
	if handshake := c.handshake.Load(); handshake != nil && handshake.request.Load() != nil {
		failure := unavailable("the gateway does not answer; try again")
		c.sendEnding(handshake.rejectID(handshake.request.Load().ID, report.GatewayDown, failure))
		return
	}
	c.end(&ending{code: ws.StatusPolicyViolation, message: "handshake timeout", reason: report.TimedOut})
}

func (c *connection) meetDeadline() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state.Load() != closing {
		c.setTimerLocked(nil)
	}
}

// Evict ends a connection whose message has stalled, or holds memory that others need.
func (c *connection) Evict(cause error) {
	c.end(evicted(cause))
	time.AfterFunc(shortGrace, c.hangUp)
}

// Stalled ends a connection whose peer has stopped reading.
func (c *connection) Stalled(peer *wsconn.Conn) {
	c.report.Log.Info("dropping a connection whose peer stopped reading",
		"conn", c.id, "client", c.addr, "gateway_stalled", peer == &c.gateway)
	if peer == &c.client {
		c.end(&ending{code: ws.StatusPolicyViolation, message: "the client stopped reading", reason: report.Stalled})
		return
	}
	c.report.UpstreamErrors.Add(1)
	const message = "gateway connection lost: it stopped reading"
	c.end(&ending{code: ws.StatusInternalServerError, message: message, reason: report.Stalled})
}

// stopped tells the peers why one of them is no longer read.
func (c *connection) stopped(from *wsconn.Conn, err error) {
	if errors.Is(err, errPeerClosed) {
		return
	}
	if violation, ok := errors.AsType[*frames.Violation](err); ok {
		c.violated(from, violation)
		from.Drain()
		return
	}
	if why, ok := errors.AsType[*ending](err); ok {
		c.beginEnding(why)
		c.sendEnding(why)
		from.Drain()
		return
	}
	c.lost(from, err)
}

// violated closes the connection because a peer has broken RFC 6455.
func (c *connection) violated(from *wsconn.Conn, violation *frames.Violation) {
	if from == &c.gateway {
		c.gateway.SendClose(ws.NewCloseFrameBody(violation.Code, violation.Reason))
		c.lost(from, violation)
		return
	}
	c.recordInvalid(report.BadFrame, violation.Reason, nil)
	why := &ending{code: violation.Code, message: violation.Reason, reason: report.BadFrame}
	c.beginEnding(why)
	c.sendEnding(why)
}

// relayClose passes one peer's close frame to the other, whose reply comes back
// the same way.
func (c *connection) relayClose(from, to *wsconn.Conn, body []byte) error {
	c.beginClosing(report.Abandoned, "closed before hello-ok")
	if c.ended.Load() {
		return errPeerClosed // it is a reply, which must not overtake the other peer's own frame
	}
	if c.pumps.Load() == 1 {
		from.SendClose(body) // nobody else is left to reply
	}
	to.SendClose(body)
	return errPeerClosed
}

// lost closes the connection because a peer has vanished.
func (c *connection) lost(gone *wsconn.Conn, err error) {
	if gone == &c.client {
		c.beginClosing(report.Abandoned, "the client left before hello-ok")
		c.gateway.SendClose(ws.NewCloseFrameBody(ws.StatusGoingAway, "client connection lost"))
		return
	}
	if c.beginClosing(report.GatewayDown, "gateway connection lost") {
		c.report.UpstreamErrors.Add(1)
		c.report.Log.Debug("gateway connection lost", "conn", c.id, "error", err)
	}
	if !c.client.SendClose(ws.NewCloseFrameBody(ws.StatusInternalServerError, "gateway connection lost")) {
		c.hangUp() // the rest of its frame will never come
	}
}

// hangUp closes the sockets under the pumps, which then finish.
func (c *connection) hangUp() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, socket := range c.sockets {
		// Close waits for the socket's reader, which may be writing to the other.
		go wsconn.HangUp(socket)
	}
}

// release frees all that the connection holds.
func (c *connection) release() {
	// A peer whose close frame the other never answered still gets a reply.
	c.client.SendClose(nil)
	c.gateway.SendClose(nil)
	c.mu.Lock()
	c.setTimerLocked(nil)
	c.mu.Unlock()
	for _, socket := range c.sockets {
		wsconn.HangUp(socket)
	}
	if c.confined != nil && c.confined.subscriber != nil {
		c.confined.subscriber.Leave()
	}
	c.client.Release()
	c.gateway.Release()
	c.pending.Close()
	if access := c.access.Load(); access != nil {
		left := authz.Decision{Allow: true, Reason: report.Left}
		c.report.Record(&report.Event{Kind: report.Leave, Outcome: report.Allow, Client: &access.client, Decision: left})
	}
	c.lease.Release()
	c.slot.Release()
	c.server.registry.remove(c)
}
