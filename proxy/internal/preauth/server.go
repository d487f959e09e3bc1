package preauth

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"methodgate/internal/authn"
	"methodgate/proxy/internal/wsconn"
)

const maxHeaderBytes = 16 << 10 // as at the gateway; the memory pool does not cover them

// A Server is an HTTP server that reads a connection only once it has a slot. A
// WebSocket takes the slot with it, and gives it back at hello-ok.
type Server struct {
	http    http.Server
	limiter *limiter
}

type slotKey struct{}

// NewServer returns a server. timeout bounds the wait for a slot, and then for a request's headers.
func NewServer(handler http.Handler, capacity Capacity, timeout time.Duration, log *slog.Logger) *Server {
	server := &Server{limiter: newLimiter(capacity, timeout)}
	server.http = http.Server{
		Handler:                      handler,
		ReadHeaderTimeout:            timeout,
		IdleTimeout:                  2 * time.Minute,
		MaxHeaderBytes:               maxHeaderBytes,
		DisableGeneralOptionsHandler: true,
		ErrorLog:                     slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, slotKey{}, server.limiter.Slot(conn))
		},
		ConnState: func(conn net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				server.limiter.Slot(conn).Release()
			}
		},
	}
	return server
}

// Serve accepts connections until Shutdown.
func (s *Server) Serve(listener net.Listener) error {
	return s.http.Serve(&limitedListener{Listener: listener, server: s})
}

// Shutdown stops accepting, and cuts the HTTP requests that outlast ctx.
func (s *Server) Shutdown(ctx context.Context) {
	s.limiter.Close()
	if err := s.http.Shutdown(ctx); err != nil {
		_ = s.http.Close()
	}
}

// Charge moves a request's slot to its client's share, and returns nil if that share
// is full. The caller must call undo when the request ends, unless a WebSocket has
// taken the slot.
func (s *Server) Charge(w http.ResponseWriter, r *http.Request, client netip.Addr) (slot *Slot, undo func()) {
	slot, ours := r.Context().Value(slotKey{}).(*Slot)
	if !ours { // another server accepted the connection
		slot = s.limiter.acquire(client)
		return slot, slot.Release
	}
	if !slot.transfer(client) {
		return nil, nil
	}
	if s.limiter.crowded() {
		w.Header().Set("Connection", "close")
	}
	return slot, slot.restore
}

// A limitedListener accepts the connections that get a slot at once.
type limitedListener struct {
	net.Listener
	server *Server
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		peer, _ := authn.ParseAddr(conn.RemoteAddr().String()) // those with no address share one
		if l.server.limiter.arrive(conn, peer, l.server.serveOne, wsconn.HangUp) {
			return conn, nil
		}
	}
}

// serveOne serves a connection that has waited for its slot.
func (s *Server) serveOne(conn net.Conn) {
	listener := &singleListener{conn: conn, addr: conn.LocalAddr()}
	_ = s.http.Serve(listener) // it always ends with an error
	if listener.conn != nil {  // it was not accepted, so the server has shut down
		s.limiter.Slot(conn).Release()
		wsconn.HangUp(conn)
	}
}

// A singleListener is the way to hand an [http.Server] one connection.
type singleListener struct {
	conn net.Conn // nil once it has been accepted
	addr net.Addr
}

func (l *singleListener) Accept() (net.Conn, error) {
	conn := l.conn
	if conn == nil {
		return nil, net.ErrClosed
	}
	l.conn = nil
	return conn, nil
}

func (l *singleListener) Close() error   { return nil }
func (l *singleListener) Addr() net.Addr { return l.addr }
