// Package socket serves WebSocket connections: the upgrade, the handshake, two
// pumps, and the close. It knows nothing of HTTP routes.
package socket

import (
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"methodgate/internal/admit"
	"methodgate/internal/authn"
	"methodgate/internal/headers"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/feed"
	"methodgate/proxy/internal/events"
	"methodgate/proxy/internal/memory"
	"methodgate/proxy/internal/wsconn"
)

// Config is what a [Server] needs.
type Config struct {
	Auth     *authn.Authority
	Gateway  *upstream.Gateway
	Headers  *headers.Table
	Memory   *memory.Pool
	Report   *report.Reporter
	Feed     *feed.Feed
	Events   *events.Hub
	Gate     *admit.Gate
	Handlers map[string]Handler // by method
	Stubs    map[string]Handler // likewise, for a bound key's Control UI

	KeyMode          bool // only the policy's keys get in
	MaxConnections   int
	MaxMessageBytes  int
	HandshakeTimeout time.Duration
	StallTimeout     time.Duration
}

// A Server turns upgrades into connections. It is safe for concurrent use.
type Server struct {
	config        Config
	newNegotiator newNegotiator
	registry      *registry
	hellos        hellos
	buffers       wsconn.Buffers
	lastID        atomic.Uint64
}

// NewServer returns a server with no connections.
func NewServer(config Config) *Server {
	server := &Server{
		config:        config,
		newNegotiator: newDirectNegotiator,
		registry:      newRegistry(config.Auth, config.MaxConnections),
	}
	if config.KeyMode {
		server.newNegotiator = newKeyNegotiator
	}
	return server
}

// Connections returns how many are open, whether or not they have authenticated.
func (s *Server) Connections() int { return s.registry.count() }

// InFlight returns how many requests await their last answer.
func (s *Server) InFlight() (requests int) {
	for _, conn := range s.registry.list() {
		requests += conn.pending.Open()
	}
	return requests
}

// KeyConnections returns how many connections each key has, if any.
func (s *Server) KeyConnections() map[string]int {
	s.registry.mu.Lock()
	defer s.registry.mu.Unlock()
	counts := maps.Clone(s.registry.byKey)
	delete(counts, "")
	return counts
}

// HolderConnections returns how many connections each key, and each user of one, has.
func (s *Server) HolderConnections() map[authn.Holder]int {
	s.registry.mu.Lock()
	defer s.registry.mu.Unlock()
	return maps.Clone(s.registry.byHolder)
}

// Drain is called after [admit.Gate.Stop]. It waits until the answers in flight have arrived or ctx ends.
// Then it closes every connection, and waits for the closing handshakes.
func (s *Server) Drain(ctx context.Context) {
	const poll = 10 * time.Millisecond
	for ctx.Err() == nil && slices.ContainsFunc(s.registry.list(), (*connection).busy) {
		time.Sleep(poll)
	}
	for _, conn := range s.registry.list() {
		conn.end(stopping())
	}
	deadline := time.Now().Add(closeGrace + 10*poll)
	for s.registry.count() > 0 && time.Now().Before(deadline) {
		time.Sleep(poll)
	}
}
