//go:build !linux

package proxy

import (
	"net"
	"time"
)

// A socket is a connection. One goroutine may read while another writes.
type socket struct{ conn net.Conn }

func (s *socket) init(conn net.Conn) { s.conn = conn }

func (s *socket) read(pool *bufferPool, c consumer) error { return readStream(s.conn, pool, c) }

func (s *socket) write(b []byte, stall time.Duration) error {
	return writeStream(s.conn, stall, b)
}
