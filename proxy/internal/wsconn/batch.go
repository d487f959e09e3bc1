package wsconn

import (
	"github.com/gobwas/ws"

	"methodgate/frames"
)

// A Batch gathers the frames that one read produces for a peer, so that they
// leave in one write. It belongs to the goroutine that reads.
type Batch struct {
	To      *Conn
	Buffers *Buffers
	Own     bool // it carries the sidecar's own answers, not the other peer's frames

	midFrame, midMessage bool // as of the end of buf
	lent                 *buffer
	buf                  []byte
	firstEnd             int // where a message first ends in buf, or -1
}

// Add appends a control frame or a whole message.
func (b *Batch) Add(op ws.OpCode, m frames.Message) {
	b.reserve(ws.MaxHeaderSize + m.Len())
	b.buf = b.To.appendFrame(b.buf, op, m)
	if !op.IsControl() && b.firstEnd < 0 {
		b.firstEnd = len(b.buf)
	}
}

// AddMessage appends a whole message as one frame. It may overwrite m. A large
// one is written at once, and progress is told of the bytes that the peer takes.
func (b *Batch) AddMessage(op ws.OpCode, m frames.Message, progress interface{ Moved(bytes int) }) {
	if m.Len() <= readSize {
		b.Add(op, m)
		return
	}
	b.Flush()
	b.To.sendLarge(op, m, progress.Moved)
}

// Stream appends a part of a gateway's message. Each frame stays the one frame
// that it was, however many reads it takes: small clients cannot join fragments.
func (b *Batch) Stream(part *frames.Part) {
	// The middle of a long frame, which is all that its read had, needs no copy.
	if !part.Starts && part.Left > 0 && b.lent == nil {
		b.To.relayMiddle(part.Payload)
		return
	}
	b.reserve(ws.MaxHeaderSize + len(part.Payload))
	switch {
	case part.Frame != nil:
		b.buf = append(b.buf, part.Frame...)
	case part.Starts:
		op := part.Op
		if !part.First {
			op = ws.OpContinuation
		}
		b.buf = frames.AppendHeader(b.buf, op, part.Fin, false, len(part.Payload)+int(part.Left))
		fallthrough
	default:
		b.buf = append(b.buf, part.Payload...)
	}
	b.midFrame = part.Left > 0
	b.midMessage = !part.Last
	if part.Last && b.firstEnd < 0 {
		b.firstEnd = len(b.buf)
	}
}

func (b *Batch) reserve(n int) {
	if n > cap(b.buf)-len(b.buf) {
		b.renew()
	}
}

func (b *Batch) renew() {
	b.Flush()
	b.lent = b.Buffers.get()
	b.buf = b.lent[:0]
	b.firstEnd = -1
}

// Flush writes what has been added.
func (b *Batch) Flush() {
	if b.lent == nil {
		return
	}
	if b.Own {
		b.To.interject(b.buf)
	} else {
		b.To.relay(b)
	}
	b.Buffers.put(b.lent)
	b.lent = nil
	b.buf = nil
}
