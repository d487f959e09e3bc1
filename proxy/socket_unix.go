//go:build unix

package proxy

import (
	"errors"
	"io"
	"net"
	"syscall"
	"time"
)

// A socket is a connection with a faster way to read and write plain TCP.
// One goroutine may read while another writes.
type socket struct {
	conn net.Conn
	raw  syscall.RawConn // nil unless conn is plain TCP

	unsent  []byte
	tryOnce func(fd uintptr) bool // writes unsent; kept so that a write does not allocate
}

func (s *socket) init(conn net.Conn) {
	s.conn = conn
	if tcp, ok := conn.(*net.TCPConn); ok {
		s.raw, _ = tcp.SyscallConn() // on failure the plain way still works
	}
	s.tryOnce = func(fd uintptr) bool {
		if n, err := syscall.Write(int(fd), s.unsent); err == nil {
			s.unsent = s.unsent[n:]
		}
		return true
	}
}

// read feeds c until either fails. It holds no buffer while it waits.
func (s *socket) read(pool *bufferPool, c consumer) error {
	if s.raw == nil {
		return readStream(s.conn, pool, c)
	}
	var failure error
	err := s.raw.Read(func(fd uintptr) (done bool) {
		for failure == nil {
			buf := pool.get()
			n, err := syscall.Read(int(fd), buf[:readSize])
			switch {
			case n > 0:
				failure = c.consume(buf[:n])
			case err == nil:
				failure = io.EOF
			case !errors.Is(err, syscall.EINTR) && !errors.Is(err, syscall.EAGAIN):
				failure = err
			}
			pool.put(buf)
			if errors.Is(err, syscall.EAGAIN) {
				return false
			}
			c.flush()
		}
		return true
	})
	if err != nil {
		return err
	}
	return failure
}

// write sets a deadline only if the kernel does not take all of b at once.
func (s *socket) write(b []byte, stall time.Duration) error {
	if s.raw != nil {
		s.unsent = b
		err := s.raw.Write(s.tryOnce)
		if b, s.unsent = s.unsent, nil; err != nil || len(b) == 0 {
			return err
		}
	}
	return writeStream(s.conn, stall, net.Buffers{b})
}
