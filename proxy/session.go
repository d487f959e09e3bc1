package proxy

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/budget"
	"methodgate/proxy/internal/intercept"
	"methodgate/proxy/internal/pending"
	"methodgate/proxy/internal/wsconn"
)

// A state is where a session stands. It only moves forward.
type state = int32

const (
	awaitingConnect state = iota // the client's first message is still to come
	awaitingHello                // the gateway's answer to it is still to come
	open                         // requests are judged and relayed
	closing                      // nothing more from the client is forwarded
)

// A session is one client's WebSocket and the matching one to the gateway.
//
// Two goroutines run it. Each reads one peer into a pump, and owns that pump.
// They share only the atomic fields here and the two sockets, which lock
// themselves. Any goroutine may end the session, as close.go describes.
type session struct {
	id              uint64
	addr            netip.Addr
	client, gateway wsconn.Conn
	requests        requestPump
	replies         replyPump
	pending         pending.Count
	report          *reporter
	buffers         *wsconn.Pool
	released        func(*session)

	state     atomic.Int32
	handshake atomic.Pointer[handshake] // until it has succeeded or failed
	access    atomic.Pointer[access]    // from when it succeeds
	pumps     atomic.Int32              // still running
	ended     atomic.Bool               // the sidecar sends both close frames itself

	// bound is set before the state is open, if the key is bound to an agent.
	bound *intercept.Interceptor

	ctx    context.Context // ends when the session starts closing
	cancel context.CancelFunc

	mu    sync.Mutex
	timer *time.Timer // what ends the present state: the handshake's limit, the key's expiry or the closing grace
	conns []net.Conn
}

// An access is what an open session may do, and how it is reported. It is replaced whole.
type access struct {
	*authn.Grant
	client Client
}

// Done is closed when the session starts closing.
func (s *session) Done() <-chan struct{} { return s.ctx.Done() }

// attach gives the session its connection to the gateway, and starts reading it.
// early is what came with the 101.
func (s *session) attach(conn net.Conn, early []byte, stall time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state.Load() == closing {
		wsconn.HangUp(conn)
		return
	}
	s.conns = append(s.conns, conn)
	s.gateway.Open(conn, true, stall, s)
	s.pumps.Add(1)
	go s.run(&s.gateway, &s.replies, &s.replies.assembly, early)
}

// run reads one peer to its end.
func (s *session) run(from *wsconn.Conn, pump wsconn.Consumer, held *budget.Assembly, early []byte) {
	if s.state.Load() < open {
		growStack(0)
	}
	err := pump.Consume(early)
	pump.Flush()
	if err == nil {
		err = from.Read(s.buffers, pump)
	}
	if err == nil {
		// A stack that has grown stays so. A new goroutine waits on the smallest,
		// which saves a quiet connection 4.5 KiB and keeps it under 16.
		go s.run(from, pump, held, nil)
		return
	}
	held.Reset()
	s.stopped(from, err)
	if s.pumps.Add(-1) == 0 {
		s.release()
	}
}

// busy reports whether closing now would cost the client an answer.
func (s *session) busy() bool { return s.state.Load() == open && s.pending.Open() }

// who returns the client as far as it is known.
func (s *session) who() *Client {
	if a := s.access.Load(); a != nil {
		return &a.client
	}
	return &Client{Conn: s.id, Addr: s.addr}
}

// growStack takes a new goroutine's stack to the size that a handshake needs, in one
// step and while there is little to copy. That saves 7% of a short connection's CPU.
//
//go:noinline
func growStack(i int) byte {
	var frame [5 << 10]byte
	return frame[i]
}
