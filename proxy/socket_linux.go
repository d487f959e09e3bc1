package proxy

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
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
		if n, errno := transfer(unix.SYS_SENDTO, fd, s.unsent); errno == 0 {
			s.unsent = s.unsent[n:]
		}
		return true
	}
}

// transfer calls recvfrom or sendto, which skip the file layer that read and
// write go through. The call cannot block, so the scheduler is not told of it,
// and does not wake another thread to take this one's place.
func transfer(call, fd uintptr, b []byte) (int, syscall.Errno) {
	n, _, errno := syscall.RawSyscall6(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b)), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL, 0, 0)
	return int(n), errno
}

const (
	spell     = 250 * time.Millisecond // how long a call of read lasts, from its first bytes
	busyReads = 16                     // in one spell
)

// read feeds c until either fails, or until a spell is over: then it returns
// nil, and must be called again. It holds no buffer while it waits.
func (s *socket) read(pool *bufferPool, c consumer) error {
	if s.raw == nil {
		return readStream(s.conn, pool, c)
	}
	var failure error
	reads := 0
	err := s.raw.Read(func(fd uintptr) (done bool) {
		for failure == nil {
			buf := pool.get()
			n, errno := transfer(unix.SYS_RECVFROM, fd, buf[:readSize])
			switch {
			case errno == syscall.EAGAIN:
				pool.put(buf)
				return false
			case errno != 0:
				failure = errno
			case n == 0:
				failure = io.EOF
			default:
				failure = c.consume(buf[:n])
			}
			pool.put(buf)
			c.flush()
			if reads++; reads == 1 {
				_ = s.conn.SetReadDeadline(time.Now().Add(spell)) // if that fails, so does the wait
			}
			// A short read has emptied the socket, so a busy one is not asked again. The
			// end of the stream can hide behind such a read; the next spell finds it.
			if failure == nil && n < readSize && reads > busyReads {
				return false
			}
		}
		return true
	})
	_ = s.conn.SetReadDeadline(time.Time{})
	if err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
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
	return writeStream(s.conn, stall, b)
}
