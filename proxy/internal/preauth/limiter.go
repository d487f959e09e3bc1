// Package preauth bounds the connections that have not authenticated: those that are
// still sending headers, plain HTTP, and WebSockets before hello-ok.
package preauth

import (
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"methodgate/internal/authn"
)

// A limiter has a number of slots, and a queue for connections that get none.
// Those are not read, so they cost a descriptor and little else. Its lock guards
// every field of it and of its slots.
//
// An address gets a slot in either only while it holds fewer than are free. So
// one address can have half, which lets a burst through, and the next half of
// the rest, which leaves room for everyone else.
type limiter struct {
	timeout time.Duration

	mu           sync.Mutex
	slots, queue shares
	byConn       map[net.Conn]*Slot
	waiting      map[netip.Prefix][]*waiter
}

type shares struct {
	size, used int
	held       map[netip.Prefix]int
}

func (s *shares) take(client netip.Prefix) bool {
	if s.held[client] >= s.size-s.used {
		return false
	}
	s.add(client, 1)
	return true
}

func (s *shares) add(client netip.Prefix, n int) {
	s.used += n
	s.held[client] += n
	if s.held[client] == 0 {
		delete(s.held, client)
	}
}

type waiter struct {
	conn  net.Conn
	admit func(net.Conn)
	drop  func(net.Conn)
	timer *time.Timer
}

// A Slot permits one connection to be read before it has authenticated.
type Slot struct {
	limiter      *limiter
	conn         net.Conn
	peer, client netip.Prefix
	released     bool
}

// A Capacity says how many connections can be in each state.
type Capacity struct {
	Connections int // that have authenticated
	slots       int
	queue       int
}

// Fit returns the capacity for a number of connections, within a limit on descriptors, which is 0 if there is none.
//
// A connection and a slot each take two descriptors, the client's and the gateway's, and a place in the queue one.
func Fit(connections, descriptors int) Capacity {
	const least, most = 128, 1024 // a slot can cost 90 KiB of headers, buffers and TLS
	const reserved = 128          // for files, probes, and the sidecar's own and idle connections to the gateway
	fitted := Capacity{Connections: connections, slots: min(max(2*connections, least), most), queue: max(2*connections, least)}
	if descriptors == 0 {
		return fitted
	}
	free := max(descriptors-reserved, descriptors/2)
	fitted.Connections = min(connections, max(free*3/8, (free-3*most)/2))
	free -= 2 * fitted.Connections
	fitted.slots = min(fitted.slots, free/3)
	fitted.queue = min(fitted.queue, free-2*fitted.slots)
	return fitted
}

// newLimiter returns a limiter in which a connection waits for a slot for no longer than timeout.
func newLimiter(capacity Capacity, timeout time.Duration) *limiter {
	return &limiter{
		timeout: timeout,
		slots:   shares{size: capacity.slots, held: map[netip.Prefix]int{}},
		queue:   shares{size: capacity.queue, held: map[netip.Prefix]int{}},
		byConn:  map[net.Conn]*Slot{},
		waiting: map[netip.Prefix][]*waiter{},
	}
}

// arrive reports whether a new connection has a slot at once. If not, admit is
// called later, on a goroutine of its own, or else drop, which must not block.
func (l *limiter) arrive(conn net.Conn, peer netip.Addr, admit, drop func(net.Conn)) bool {
	client := authn.Network(peer)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.slots.take(client) {
		l.byConn[conn] = &Slot{limiter: l, conn: conn, peer: client, client: client}
		return true
	}
	if !l.queue.take(client) {
		drop(conn)
		return false
	}
	w := &waiter{conn: conn, admit: admit, drop: drop}
	l.waiting[client] = append(l.waiting[client], w)
	w.timer = time.AfterFunc(l.timeout, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if i := slices.Index(l.waiting[client], w); i >= 0 {
			drop(l.dequeue(client, i).conn)
		}
	})
	return false
}

func (l *limiter) dequeue(client netip.Prefix, i int) *waiter {
	w := l.waiting[client][i]
	w.timer.Stop()
	l.queue.add(client, -1)
	l.waiting[client] = slices.Delete(l.waiting[client], i, i+1)
	if len(l.waiting[client]) == 0 {
		delete(l.waiting, client)
	}
	return w
}

// serve gives a slot that has come free to the waiting address that holds fewest.
func (l *limiter) serve() {
	var next netip.Prefix
	found := false
	for client := range l.waiting {
		if !found || l.slots.held[client] < l.slots.held[next] {
			next = client
			found = true
		}
		if l.slots.held[next] == 0 {
			break
		}
	}
	if found && l.slots.take(next) {
		w := l.dequeue(next, 0)
		l.byConn[w.conn] = &Slot{limiter: l, conn: w.conn, peer: next, client: next}
		go w.admit(w.conn)
	}
}

// Slot returns the slot of a connection that has arrived, or nil if it has left.
func (l *limiter) Slot(conn net.Conn) *Slot {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.byConn[conn]
}

// acquire returns a slot for a connection that another server accepted, or nil.
func (l *limiter) acquire(addr netip.Addr) *Slot {
	client := authn.Network(addr)
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.slots.take(client) {
		return nil
	}
	return &Slot{limiter: l, peer: client, client: client}
}

// crowded reports whether idle connections should make room.
func (l *limiter) crowded() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.slots.used > l.slots.size/4
}

// Close drops the connections that wait.
func (l *limiter) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for client := range l.waiting {
		for n := len(l.waiting[client]); n > 0; n-- {
			w := l.dequeue(client, n-1)
			w.drop(w.conn)
		}
	}
}

// transfer charges the slot to the client that a proxy speaks for. It reports false,
// and changes nothing, if that client has its share already.
func (s *Slot) transfer(addr netip.Addr) bool { return s.move(authn.Network(addr), false) }

// restore charges the slot to the connection's peer again.
func (s *Slot) restore() { s.move(s.peer, true) }

func (s *Slot) move(client netip.Prefix, force bool) bool {
	limiter := s.limiter
	limiter.mu.Lock()
	defer limiter.mu.Unlock()
	if s.released || client == s.client {
		return true
	}
	if !force && limiter.slots.held[client] > limiter.slots.size-limiter.slots.used {
		return false
	}
	limiter.slots.add(s.client, -1)
	limiter.slots.add(client, 1)
	s.client = client
	limiter.serve()
	return true
}

// Release gives the slot back. It may be called again, and on nil.
func (s *Slot) Release() {
	if s == nil {
		return
	}
	l := s.limiter
	l.mu.Lock()
	defer l.mu.Unlock()
	if !s.released {
		s.released = true
		delete(l.byConn, s.conn)
		l.slots.add(s.client, -1)
		l.serve()
	}
}
