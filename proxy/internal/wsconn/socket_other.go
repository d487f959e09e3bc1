//go:build !linux

package wsconn

import (
	"net"
)

// A socket is a connection. One goroutine may read while another writes.
type socket struct{ conn net.Conn }

func (s *socket) init(conn net.Conn) { s.conn = conn }

// Read feeds c until either fails.
func (s *socket) Read(pool *Buffers, c Consumer) error { return readStream(s.conn, pool, c) }

func (s *socket) tryWrite(b []byte, _ urgency) (rest []byte) { return b }
