package wsconn

import (
	"crypto/tls"
	"errors"
	"net"
	"os"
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

// A Buffers lends the buffers that a connection needs only while it is busy.
type Buffers struct{ pool sync.Pool }

func (p *Buffers) get() *buffer {
	if b, ok := p.pool.Get().(*buffer); ok {
		return b
	}
	return new(buffer)
}

func (p *Buffers) put(b *buffer) { p.pool.Put(b) }

// A Consumer takes what a socket receives.
type Consumer interface {
	// Consume handles the bytes of one read. It may change them but not keep them.
	Consume([]byte) error
	// Flush writes what Consume produced. The read's buffer has been given back
	// by then, so a peer that is slow to take the output does not hold both.
	Flush()
}

// readStream feeds consumer from any connection until either fails. A blocked Read
// holds its buffer, so a small one stands in until the peer proves busy.
func readStream(conn net.Conn, pool *Buffers, consumer Consumer) error {
	small := make([]byte, 2<<10)
	for busy := false; ; {
		buf := small
		lent := (*buffer)(nil)
		if busy {
			lent = pool.get()
			buf = lent[:readSize]
		}
		n, readErr := conn.Read(buf)
		err := consumer.Consume(buf[:n])
		if lent != nil {
			pool.put(lent)
		}
		consumer.Flush()
		if err != nil {
			return err
		}
		if readErr != nil {
			return readErr
		}
		busy = n >= len(small)
	}
}

// writeAll is for plain TCP. It fails only if the peer takes nothing for as long as stall.
func writeAll(conn net.Conn, data [][]byte, stall time.Duration, progress func(int)) error {
	defer func() { _ = conn.SetWriteDeadline(time.Time{}) }()
	pieces := net.Buffers(slices.Clone(data))
	// The kernel wakes a writer only when a third of its buffer is free, which on a
	// slow link is too late to count as progress. So each attempt is short. Attempts are
	// counted, and not the time, which also passes while the sidecar itself is paused.
	attempt := min(stall/4, time.Second)
	for idle := time.Duration(0); ; {
		_ = conn.SetWriteDeadline(time.Now().Add(attempt)) // if that fails, so does the write
		n, err := pieces.WriteTo(conn)
		progress(int(n))
		idle += attempt
		if n > 0 {
			idle = 0
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || idle >= stall {
			return err
		}
	}
}

// writeInSteps is for TLS, which cannot go on after a write has timed out.
func writeInSteps(conn net.Conn, pieces [][]byte, watchdog *Watchdog, progress func(int)) error {
	for _, piece := range pieces {
		for step := range slices.Chunk(piece, 32<<10) {
			watchdog.Start()
			_, err := conn.Write(step)
			watchdog.Stop()
			if err != nil {
				return err
			}
			progress(len(step))
		}
	}
	return nil
}

// HangUp closes conn without waiting for its peer, as closing TLS would.
func HangUp(conn net.Conn) {
	if t, ok := conn.(*tls.Conn); ok {
		conn = t.NetConn()
	}
	_ = conn.Close()
}
