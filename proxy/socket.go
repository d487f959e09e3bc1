package proxy

import (
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"time"
)

const (
	readSize = 64 << 10
	// A buffer also takes the output of a whole read, which may have a header
	// or a control frame more than the read had.
	bufferSize = readSize + 256
)

type buffer [bufferSize]byte

// A bufferPool lends the buffers that a connection needs only while it is busy.
type bufferPool struct{ pool sync.Pool }

func (p *bufferPool) get() *buffer {
	if b, ok := p.pool.Get().(*buffer); ok {
		return b
	}
	return new(buffer)
}

func (p *bufferPool) put(b *buffer) { p.pool.Put(b) }

// A consumer takes what a socket receives.
type consumer interface {
	// consume handles the bytes of one read. It may change them but not keep them.
	consume([]byte) error
	// flush writes what consume produced. The read's buffer has been given back
	// by then, so a peer that is slow to take the output does not hold both.
	flush()
}

// readStream feeds c from any connection until either fails. A blocked Read
// holds its buffer, so a small one stands in until the peer proves busy.
func readStream(conn net.Conn, pool *bufferPool, c consumer) error {
	small := make([]byte, 2<<10)
	for busy := false; ; {
		buf, lent := small, (*buffer)(nil)
		if busy {
			lent = pool.get()
			buf = lent[:readSize]
		}
		n, readErr := conn.Read(buf)
		err := c.consume(buf[:n])
		if lent != nil {
			pool.put(lent)
		}
		c.flush()
		if err != nil {
			return err
		}
		if readErr != nil {
			return readErr
		}
		busy = n >= len(small)
	}
}

// writeStream writes b, and fails if the peer does not take it within stall.
func writeStream(conn net.Conn, stall time.Duration, b []byte) error {
	return within(conn, stall, func() error { _, err := conn.Write(b); return err })
}

// writePieces is writeStream for a large message, which gets stall for every 2 MiB.
func writePieces(conn net.Conn, stall time.Duration, pieces net.Buffers) error {
	for step := range slices.Chunk(pieces, 2<<20/blockSize) {
		if err := within(conn, stall, func() error { _, err := step.WriteTo(conn); return err }); err != nil {
			return err
		}
	}
	return nil
}

func within(conn net.Conn, stall time.Duration, write func() error) error {
	_ = conn.SetWriteDeadline(time.Now().Add(stall)) // if that fails, so does the write
	err := write()
	_ = conn.SetWriteDeadline(time.Time{})
	return err
}

// hangUp closes conn without waiting for its peer, as closing TLS would.
func hangUp(conn net.Conn) {
	if t, ok := conn.(*tls.Conn); ok {
		conn = t.NetConn()
	}
	_ = conn.Close()
}
