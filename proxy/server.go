package proxy

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/lobby"
	"methodgate/proxy/internal/wsconn"
)

const maxHeaderBytes = 16 << 10 // as at the gateway; the budget does not cover them

// A server is an HTTP server that reads a connection only once it has a slot in
// the lobby. A WebSocket takes the slot with it, and gives it back at hello-ok.
type server struct {
	http  http.Server
	lobby *lobby.Lobby
}

type ticketKey struct{}

func newServer(handler http.Handler, limits Limits, log *slog.Logger) *server {
	s := &server{lobby: lobby.New(limits.Connections, limits.Handshake)}
	s.http = http.Server{
		Handler:                      handler,
		ReadHeaderTimeout:            limits.Handshake,
		IdleTimeout:                  2 * time.Minute,
		MaxHeaderBytes:               maxHeaderBytes,
		DisableGeneralOptionsHandler: true,
		ErrorLog:                     slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, ticketKey{}, s.lobby.Ticket(conn))
		},
		ConnState: func(conn net.Conn, state http.ConnState) {
			if state == http.StateActive {
				growStack(0)
			}
			if state == http.StateClosed {
				s.lobby.Ticket(conn).Leave()
			}
		},
	}
	return s
}

func (s *server) serve(l net.Listener) error { return s.http.Serve(&lobbyListener{l, s}) }

func (s *server) shutdown(ctx context.Context) {
	s.lobby.Close()
	if err := s.http.Shutdown(ctx); err != nil {
		_ = s.http.Close() // cuts the HTTP requests that outlasted ctx
	}
}

// enter charges a request's slot to its client, and returns nil if that client
// has its share. done is for when the request ends without a session.
func (s *server) enter(w http.ResponseWriter, r *http.Request, client netip.Addr) (ticket *lobby.Ticket, done func()) {
	ticket, ours := r.Context().Value(ticketKey{}).(*lobby.Ticket)
	if !ours { // the caller's own server accepted it
		ticket = s.lobby.Enter(client)
		return ticket, ticket.Leave
	}
	if !ticket.Move(client) {
		return nil, nil
	}
	if s.lobby.Crowded() {
		w.Header().Set("Connection", "close")
	}
	return ticket, ticket.MoveBack
}

// A lobbyListener accepts the connections that get a slot at once.
type lobbyListener struct {
	net.Listener
	server *server
}

func (l *lobbyListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		peer, _ := authn.ParseAddr(conn.RemoteAddr().String()) // those with no address share one
		if l.server.lobby.Arrive(conn, peer, l.server.admit, wsconn.HangUp) {
			return conn, nil
		}
	}
}

// admit serves a connection that has waited for its slot.
func (s *server) admit(conn net.Conn) {
	l := &singleListener{conn, conn.LocalAddr()}
	if _ = s.http.Serve(l); l.conn != nil { // the server has shut down
		s.lobby.Ticket(conn).Leave()
		wsconn.HangUp(conn)
	}
}

// A singleListener is the way to hand an [http.Server] one connection.
type singleListener struct {
	conn net.Conn
	addr net.Addr
}

func (l *singleListener) Accept() (conn net.Conn, err error) {
	if conn, l.conn = l.conn, nil; conn == nil {
		return nil, net.ErrClosed
	}
	return conn, nil
}

func (l *singleListener) Close() error   { return nil }
func (l *singleListener) Addr() net.Addr { return l.addr }
