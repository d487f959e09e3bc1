// Package lobby bounds the connections that have not signed in: those that are
// still sending headers, plain HTTP, and WebSockets before hello-ok.
package lobby

import (
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// A Lobby has a number of slots, and a queue for connections that get none.
// Those are not read, so they cost a descriptor and little else. It is safe for
// concurrent use.
//
// An address gets a place in either only while it holds fewer than are free. So
// one address can have half, which lets a burst through, and the next half of
// the rest, which leaves room for everyone else.
type Lobby struct {
	timeout time.Duration

	mu           sync.Mutex
	slots, queue shares
	tickets      map[net.Conn]*Ticket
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
	if s.held[client] += n; s.held[client] == 0 {
		delete(s.held, client)
	}
}

type waiter struct {
	conn  net.Conn
	admit func(net.Conn)
	drop  func(net.Conn)
	timer *time.Timer
}

// A Ticket is a connection's slot.
type Ticket struct {
	lobby        *Lobby
	conn         net.Conn
	peer, client netip.Prefix
	left         bool
}

// New returns a lobby for a proxy that takes the given number of connections.
// One waits for a slot for no longer than timeout.
func New(connections int, timeout time.Duration) *Lobby {
	const least, most = 128, 1024 // a slot can cost 90 KiB of headers, buffers and TLS
	return &Lobby{
		timeout: timeout,
		slots:   shares{size: min(max(2*connections, least), most), held: map[netip.Prefix]int{}},
		queue:   shares{size: max(2*connections, least), held: map[netip.Prefix]int{}},
		tickets: map[net.Conn]*Ticket{},
		waiting: map[netip.Prefix][]*waiter{},
	}
}

// Client returns what counts as one client. With IPv6 it commonly has a whole /64.
func Client(addr netip.Addr) netip.Prefix {
	return netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked()
}

// Arrive reports whether a new connection has a slot at once. If not, admit is
// called later, on a goroutine of its own, or else drop, which must not block.
func (l *Lobby) Arrive(conn net.Conn, peer netip.Addr, admit, drop func(net.Conn)) bool {
	client := Client(peer)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.slots.take(client) {
		l.tickets[conn] = &Ticket{lobby: l, conn: conn, peer: client, client: client}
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

func (l *Lobby) dequeue(client netip.Prefix, i int) *waiter {
	w := l.waiting[client][i]
	w.timer.Stop()
	l.queue.add(client, -1)
	if l.waiting[client] = slices.Delete(l.waiting[client], i, i+1); len(l.waiting[client]) == 0 {
		delete(l.waiting, client)
	}
	return w
}

// serve gives a slot that has come free to the waiting address that holds fewest.
func (l *Lobby) serve() {
	var next netip.Prefix
	found := false
	for client := range l.waiting {
		if !found || l.slots.held[client] < l.slots.held[next] {
			next, found = client, true
		}
		if l.slots.held[next] == 0 {
			break
		}
	}
	if found && l.slots.take(next) {
		w := l.dequeue(next, 0)
		l.tickets[w.conn] = &Ticket{lobby: l, conn: w.conn, peer: next, client: next}
		go w.admit(w.conn)
	}
}

// Ticket returns the slot of a connection that has arrived, or nil if it has left.
func (l *Lobby) Ticket(conn net.Conn) *Ticket {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.tickets[conn]
}

// Enter returns a slot for a connection that another server accepted, or nil.
func (l *Lobby) Enter(addr netip.Addr) *Ticket {
	client := Client(addr)
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.slots.take(client) {
		return nil
	}
	return &Ticket{lobby: l, peer: client, client: client}
}

// Crowded reports whether idle connections should make room.
func (l *Lobby) Crowded() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.slots.used > l.slots.size/4
}

// Close drops the connections that wait.
func (l *Lobby) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for client := range l.waiting {
		for n := len(l.waiting[client]); n > 0; n-- {
			w := l.dequeue(client, n-1)
			w.drop(w.conn)
		}
	}
}

// Move charges the slot to the client that a proxy speaks for. It reports false,
// and changes nothing, if that client has its share already.
func (t *Ticket) Move(addr netip.Addr) bool { return t.move(Client(addr), false) }

// MoveBack charges the slot to the connection's peer again.
func (t *Ticket) MoveBack() { t.move(t.peer, true) }

func (t *Ticket) move(client netip.Prefix, force bool) bool {
	l := t.lobby
	l.mu.Lock()
	defer l.mu.Unlock()
	if t.left || client == t.client {
		return true
	}
	if !force && l.slots.held[client] > l.slots.size-l.slots.used {
		return false
	}
	l.slots.add(t.client, -1)
	l.slots.add(client, 1)
	t.client = client
	l.serve()
	return true
}

// Leave gives the slot back. It may be called again, and on nil.
func (t *Ticket) Leave() {
	if t == nil {
		return
	}
	l := t.lobby
	l.mu.Lock()
	defer l.mu.Unlock()
	if !t.left {
		t.left = true
		delete(l.tickets, t.conn)
		l.slots.add(t.client, -1)
		l.serve()
	}
}
