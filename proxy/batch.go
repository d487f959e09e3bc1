package proxy

import (
	"github.com/gobwas/ws"

	"methodgate/frames"
)

// A batch gathers the frames that one read produces for a peer, so that they
// leave in one write. It belongs to the goroutine that reads.
type batch struct {
	to   *peer
	pool *bufferPool
	own  bool // it carries the sidecar's own answers, not the other peer's frames

	lent     *buffer
	buf      []byte
	boundary int  // where a message last ended in buf, or -1
	open     bool // a message has begun and not ended
}

// add appends one frame.
func (b *batch) add(op ws.OpCode, fin bool, m frames.Message) {
	b.reserve(ws.MaxHeaderSize + m.Len())
	b.buf = b.to.appendFrame(b.buf, op, fin, m)
	if !op.IsControl() {
		b.mark(fin)
	}
}

func (b *batch) reserve(n int) {
	if n > cap(b.buf)-len(b.buf) {
		b.renew()
	}
}

func (b *batch) renew() {
	b.flush()
	b.lent = b.pool.get()
	b.buf, b.boundary = b.lent[:0], -1
}

// mark notes that a frame of a message has been added.
func (b *batch) mark(last bool) {
	if b.open = !last; last {
		b.boundary = len(b.buf)
	}
}

// addPart appends a part as a frame of its own. A frame that arrives over
// several reads thus leaves as several fragments (RFC 6455, section 5.4), and
// the peer can be sent a close frame at any time.
func (b *batch) addPart(part *frames.Part) {
	if part.Frame != nil {
		b.reserve(len(part.Frame))
		b.buf = append(b.buf, part.Frame...)
		b.mark(part.Last)
		return
	}
	op := part.Op
	if !part.First {
		op = ws.OpContinuation
	}
	b.add(op, part.Last, frames.Message{part.Payload})
}

// addMessage appends a whole message as one frame. It may overwrite m.
func (b *batch) addMessage(op ws.OpCode, m frames.Message) {
	if m.Len() <= readSize {
		b.add(op, true, m)
		return
	}
	b.flush()
	b.to.sendLarge(op, m)
}

func (b *batch) flush() {
	if b.lent == nil {
		return
	}
	if b.own {
		b.to.interject(b.buf)
	} else {
		b.to.relay(b.buf, b.boundary, b.open)
	}
	b.pool.put(b.lent)
	b.lent, b.buf = nil, nil
}
