// Package wsconn is one WebSocket's socket: it reads without holding a buffer
// while it waits, writes frames in batches, and gives up on a peer that stalls.
package wsconn

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gobwas/ws"

	"methodgate/frames"
)

// maxQueued bounds the sidecar's own answers that wait for the end of a relayed
// message. Past it, their sender waits too.
const maxQueued = 64 << 10

// An Owner is told about a Conn whose peer has stopped, and can end its waits.
type Owner interface {
	Stalled(*Conn)         // called once, on a goroutine of its own
	Done() <-chan struct{} // closed when the connection starts to close
}

// A Conn is one end of a relayed connection. One goroutine reads it, and any may write.
//
// Two kinds of data go to the peer. Relayed frames come from one goroutine, and
// may be written in parts, as they arrive. The sidecar's own messages and close
// frame must not land inside one, so they are queued until its message ends.
type Conn struct {
	socket
	owner    Owner
	stall    time.Duration
	watchdog *Watchdog   // nil for plain TCP
	masked   bool        // frames to this peer are masked: it is the gateway
	done     atomic.Bool // it has had a close frame, or a write failed; nothing more is sent

	mu         sync.Mutex // held for a whole write, and guards the rest
	midFrame   bool       // it has had the start of a frame but not the end
	midMessage bool
	relayed    int           // writes so far, to tell a slow message from a stalled one
	queued     []byte        // whole frames
	closing    bool          // the last of them is a close frame
	flushed    chan struct{} // closed when they have gone, if someone waits for that
}

// Open attaches the socket. Before that, whatever is written is dropped.
func (c *Conn) Open(conn net.Conn, masked bool, stall time.Duration, owner Owner) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.init(conn)
	c.masked = masked
	c.stall = stall
	c.owner = owner
	if _, plain := conn.(*net.TCPConn); !plain {
		c.watchdog = NewWatchdog(conn, stall)
	}
}

// appendFrame appends a frame for this peer whose payload is m.
func (c *Conn) appendFrame(dst []byte, op ws.OpCode, m frames.Message) []byte {
	dst = frames.AppendHeader(dst, op, true, c.masked, m.Len())
	start := len(dst)
	for _, piece := range m {
		dst = append(dst, piece...)
	}
	if c.masked {
		// Cipher is slow on a last few bytes, so it runs on into the spare capacity.
		ws.Cipher(dst[start:min(cap(dst), len(dst)+(start-len(dst))&15)], [4]byte(dst[start-4:]), 0)
	}
	return dst
}

// An urgency says whether the kernel may hold the end of a write back for a moment,
// to fill a packet with the next.
type urgency bool

const atOnce, withMore urgency = true, false

// sendLocked writes b.
func (c *Conn) sendLocked(b []byte, when urgency) {
	if c.conn == nil || c.done.Load() || len(b) == 0 {
		return
	}
	if rest := c.tryWrite(b, when); len(rest) > 0 {
		c.sendPiecesLocked([][]byte{rest}, func(int) {})
	}
}

// sendPiecesLocked waits for the peer. One that has hung up may have left a close code
// unread, so only a stall is reported; the reader finds any other failure.
func (c *Conn) sendPiecesLocked(pieces [][]byte, progress func(int)) {
	var err error
	if c.watchdog == nil {
		err = writeAll(c.conn, pieces, c.stall, progress)
	} else {
		err = writeInSteps(c.conn, pieces, c.watchdog, progress)
	}
	if err != nil {
		c.done.Store(true)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		go c.owner.Stalled(c)
	}
}

// relay writes a batch of the other peer's frames.
func (c *Conn) relay(batch *Batch) {
	c.mu.Lock()
	defer c.mu.Unlock()
	rest := batch.buf
	if c.queued != nil && batch.firstEnd >= 0 {
		c.sendLocked(rest[:batch.firstEnd], atOnce)
		c.sendQueued()
		rest = rest[batch.firstEnd:]
	}
	c.sendLocked(rest, atOnce)
	c.midFrame = batch.midFrame
	c.midMessage = batch.midMessage
	c.relayed++
}

// relayMiddle writes bytes that neither start nor end a frame. The peer cannot act on
// them yet, so they go in full packets, which relays a tenth more 1 MiB answers.
func (c *Conn) relayMiddle(b []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sendLocked(b, withMore)
	c.relayed++
}

func (c *Conn) sendQueued() {
	c.sendLocked(c.queued, atOnce)
	c.queued = nil
	if c.closing {
		c.done.Store(true)
	}
	if c.flushed != nil {
		close(c.flushed)
		c.flushed = nil
	}
}

// interject writes whole frames of the sidecar's own, between relayed messages.
func (c *Conn) interject(b []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.midMessage || c.done.Load() {
		c.sendLocked(b, atOnce)
		return
	}
	if !c.closing {
		c.queued = append(c.queued, b...)
	}
	for len(c.queued) > maxQueued {
		if c.flushed == nil {
			c.flushed = make(chan struct{})
		}
		flushed := c.flushed
		before := c.relayed
		c.mu.Unlock()
		select {
		case <-flushed:
			c.mu.Lock()
		case <-c.owner.Done():
			c.mu.Lock()
			return
		case <-time.After(c.stall):
			c.mu.Lock()
			if c.relayed == before && !c.done.Swap(true) {
				go c.owner.Stalled(c)
			}
		}
	}
}

// sendLarge writes message as one frame without copying it. It masks message in place, a few pieces
// ahead of the write, while they are in the processor's cache.
func (c *Conn) sendLarge(op ws.OpCode, message frames.Message, progress func(int)) {
	const piecesPerWrite = 17 // half a mebibyte; fewer cost more in system calls than they save
	header := frames.AppendHeader(nil, op, true, c.masked, message.Len())
	offset := 0
	c.mu.Lock()
	defer c.mu.Unlock()
	for before := [][]byte{header}; len(message) > 0 && !c.done.Load(); before = nil {
		step := message[:min(len(message), piecesPerWrite)]
		for i := 0; c.masked && i < len(step); i++ {
			ws.Cipher(step[i], [4]byte(header[len(header)-4:]), offset)
			offset += len(step[i])
		}
		c.sendPiecesLocked(append(before, step...), progress)
		message = message[len(step):]
	}
}

// SendText writes one message of the sidecar's own.
func (c *Conn) SendText(text []byte) {
	c.interject(c.appendFrame(nil, ws.OpText, frames.Message{text}))
}

// SendShared is SendText for a client, and a message that other connections are sending too. A
// large one is not copied. No relayed message may ever be streamed to this peer.
func (c *Conn) SendShared(message frames.Message) {
	const worthCopying = 4 << 10
	if message.Len() <= worthCopying {
		c.interject(c.appendFrame(nil, ws.OpText, message))
		return
	}
	c.sendLarge(ws.OpText, message, func(int) {})
}

// SendClose writes a close frame, unless the peer has had one. It reports false
// if that has to wait for the rest of a relayed frame.
func (c *Conn) SendClose(body []byte) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn == nil || c.done.Load() {
		return true
	}
	if !c.midFrame {
		c.queued = nil
		c.closing = false // answers cannot follow half a message
	}
	if !c.closing {
		c.queued = c.appendFrame(c.queued, ws.OpClose, frames.Message{body})
		c.closing = true
	}
	if !c.midFrame {
		c.sendQueued()
	}
	return !c.midFrame
}

// Release must be called when nothing more is to be written.
func (c *Conn) Release() { c.watchdog.Close() }

// Finished reports whether nothing more will be written.
func (c *Conn) Finished() bool { return c.done.Load() }

// Drain reads to the end of the stream. Closing a socket with unread input would
// reset it, and the peer could lose the close frame.
func (c *Conn) Drain() {
	if half, ok := c.conn.(interface{ CloseWrite() error }); ok && c.Finished() {
		_ = half.CloseWrite() // tells the peer that nothing more will come
	}
	_, _ = io.Copy(io.Discard, c.conn) // until the peer or the owner hangs up
}
