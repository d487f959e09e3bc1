package socket

import (
	"context"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/frames"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/report"
	"methodgate/proxy/internal/memory"
	"methodgate/proxy/internal/pending"
	"methodgate/proxy/internal/preauth"
	"methodgate/proxy/internal/wsconn"
)

// A state is where a connection stands. It only moves forward.
type state = int32

const (
	awaitingConnect state = iota // the client's first message is still to come
	awaitingHello                // the gateway's answer to it is still to come
	open                         // requests are judged and relayed
	closing                      // nothing more from the client is forwarded
)

// A connection is one client's WebSocket and the matching one to the gateway.
//
// Two goroutines run it. Each reads one peer into a pump, and owns that pump. They
// share only the atomic fields here, and the values that lock themselves. Any
// goroutine may end the connection, as close.go describes.
type connection struct {
	// These never change.
	id     uint64
	addr   netip.Addr
	server *Server
	report *report.Reporter
	slot   *preauth.Slot   // held until hello-ok
	ctx    context.Context // ends when the connection starts closing
	cancel context.CancelFunc

	client   wsconn.Conn
	gateway  wsconn.Conn
	requests requestPump
	replies  replyPump
	pending  pending.Tracker

	state     atomic.Int32
	handshake atomic.Pointer[handshake] // until it has succeeded or failed
	access    atomic.Pointer[access]    // from when it succeeds
	pumps     atomic.Int32              // still running
	ended     atomic.Bool               // the sidecar sends both close frames itself

	greeted atomic.Bool // the answer to connect is on its way, so the client may act on it before the state is open

	// These are set before the state is open.
	confined *confined // nil unless the caller has a confinement
	device   string
	lease    *authn.Lease

	mu      sync.Mutex  // guards the rest, and orders attach against beginClosing
	timer   *time.Timer // what ends the present state: the handshake's limit, or the closing grace
	sockets []net.Conn
}

// An access is who an open connection is under the policy in force, and how it is
// reported. It is replaced whole.
type access struct {
	*authn.Caller
	client  report.Client
	view    *confine.Confinement // filters what it is sent; nil unless it has a confinement
	account string               // in the memory pool
}

// newConnection registers a client that has just been upgraded. The caller must
// start the pump that reads it.
func (s *Server) newConnection(client net.Conn, addr netip.Addr, slot *preauth.Slot, negotiator negotiator) *connection {
	conn := &connection{
		id:      s.lastID.Add(1),
		addr:    addr,
		server:  s,
		report:  s.config.Report,
		slot:    slot,
		sockets: []net.Conn{client},
	}
	conn.ctx, conn.cancel = context.WithCancel(context.Background())
	conn.pending.Init(conn.report)
	conn.client.Open(client, false, s.config.StallTimeout, conn)
	conn.requests = requestPump{
		conn:     conn,
		decoder:  frames.Decoder{Masked: true},
		assembly: memory.Assembly{Pool: s.config.Memory, Owner: conn},
		forward:  wsconn.Batch{To: &conn.gateway, Buffers: &s.buffers},
		answers:  wsconn.Batch{To: &conn.client, Buffers: &s.buffers, Own: true},
	}
	conn.replies = replyPump{
		conn:     conn,
		assembly: memory.Assembly{Pool: s.config.Memory, Owner: conn},
		forward:  wsconn.Batch{To: &conn.client, Buffers: &s.buffers},
	}
	conn.pumps.Store(1)
	conn.handshake.Store(newHandshake(conn, negotiator))
	conn.limitHandshake(s.config.HandshakeTimeout)
	s.registry.add(conn)
	return conn
}

// Done is closed when the connection starts closing.
func (c *connection) Done() <-chan struct{} { return c.ctx.Done() }

// attach gives the connection its socket to the gateway, and starts reading it.
// early is what came with the 101.
func (c *connection) attach(socket net.Conn, early []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state.Load() == closing {
		wsconn.HangUp(socket)
		return
	}
	c.sockets = append(c.sockets, socket)
	c.gateway.Open(socket, true, c.server.config.StallTimeout, c)
	c.pumps.Add(1)
	go c.run(&c.gateway, &c.replies, &c.replies.assembly, early)
}

// run reads one peer to its end.
func (c *connection) run(from *wsconn.Conn, pump wsconn.Consumer, held *memory.Assembly, early []byte) {
	err := c.read(from, pump, early)
	if err == nil {
		// A stack that has grown stays so. A new goroutine waits on the smallest,
		// which saves a quiet connection 4.5 KiB, nearly a third of its memory.
		go c.run(from, pump, held, nil)
		return
	}
	defer c.leave()
	defer c.guard()
	held.Reset()
	c.stopped(from, err)
}

// read returns nil when the peer has gone quiet. After a panic nothing more is read or
// forwarded, since what the pump holds may be half judged.
func (c *connection) read(from *wsconn.Conn, pump wsconn.Consumer, early []byte) (err error) {
	defer c.report.Recover("a connection", func() { err = internalError() })
	err = pump.Consume(early)
	pump.Flush()
	if err != nil {
		return err
	}
	return from.Read(&c.server.buffers, pump)
}

// leave is called when a pump has stopped.
func (c *connection) leave() {
	defer c.guard()
	if c.pumps.Add(-1) == 0 {
		c.release()
	}
}

// assemble adds a part to a message, and returns that once it is whole. account is
// who is charged for it before the connection has authenticated.
func (c *connection) assemble(assembly *memory.Assembly, part *frames.Part, account string) (frames.Message, error) {
	if access := c.access.Load(); access != nil {
		account = access.account
	}
	message, err := assembly.Add(part, account)
	if err != nil {
		return nil, evicted(err)
	}
	return message, nil
}

// busy reports whether closing now would cost the client an answer.
func (c *connection) busy() bool {
	return c.state.Load() == open && (c.confined != nil && c.confined.waiting.Load() > 0 || c.pending.Open() > 0)
}

// who returns the client as far as it is known.
func (c *connection) who() *report.Client {
	if access := c.access.Load(); access != nil {
		return &access.client
	}
	return &report.Client{Conn: c.id, Addr: c.addr}
}
