package proxy

import (
	"net"
	"os"
	"sync"
	"time"

	"github.com/gobwas/ws"

	"methodgate/frames"
)

// maxParked bounds the sidecar's own answers that wait for the end of a
// gateway message. Past it, the sidecar stops reading that client.
const maxParked = 64 << 10

// A peer is one end of a session. Any goroutine may write to it. Every write is
// a run of whole frames, so a control frame can always come next.
type peer struct {
	socket
	session *session
	masked  bool // frames to this peer are masked: it is the gateway

	mu         sync.Mutex
	done       bool          // it has had a close frame, or a write failed; nothing more is sent
	midMessage bool          // it has had the start of a message but not the end
	parked     []byte        // whole messages that wait for that end
	unparked   chan struct{} // closed when they have gone, if someone waits for that
}

// appendFrame appends a frame for this peer whose payload is m.
func (p *peer) appendFrame(dst []byte, op ws.OpCode, fin bool, m frames.Message) []byte {
	dst = frames.AppendHeader(dst, op, fin, p.masked, m.Len())
	start := len(dst)
	for _, piece := range m {
		dst = append(dst, piece...)
	}
	if p.masked {
		ws.Cipher(dst[start:], [4]byte(dst[start-4:]), 0)
	}
	return dst
}

// send writes frames. The caller holds p.mu.
func (p *peer) send(b []byte) {
	if !p.done && len(b) > 0 {
		p.check(p.write(b, p.session.proxy.cfg.Limits.Stall))
	}
}

func (p *peer) check(err error) {
	if err != nil {
		p.done = true
		p.session.writeFailed(p, err)
	}
}

// relay writes frames that come from the other peer. A message may end at
// offset boundary (if not negative), and one may be left open.
func (p *peer) relay(b []byte, boundary int, open bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.parked != nil && boundary >= 0 {
		p.send(b[:boundary])
		p.send(p.parked)
		b, p.parked = b[boundary:], nil
		if p.unparked != nil {
			close(p.unparked)
			p.unparked = nil
		}
	}
	p.send(b)
	p.midMessage = open
}

// interject writes whole messages of the sidecar's own, between relayed ones.
func (p *peer) interject(b []byte) {
	p.mu.Lock()
	if !p.midMessage || p.done {
		p.send(b)
		p.mu.Unlock()
		return
	}
	p.parked = append(p.parked, b...)
	if len(p.parked) <= maxParked {
		p.mu.Unlock()
		return
	}
	unparked := make(chan struct{})
	p.unparked = unparked
	p.mu.Unlock()

	select {
	case <-unparked:
	case <-p.session.ctx.Done():
	case <-time.After(p.session.proxy.cfg.Limits.Stall):
		p.session.lost(&p.session.gateway, os.ErrDeadlineExceeded)
	}
}

// sendLarge writes m as one frame without copying it. It masks m in place.
func (p *peer) sendLarge(op ws.OpCode, m frames.Message) {
	header := frames.AppendHeader(nil, op, true, p.masked, m.Len())
	if p.masked {
		offset := 0
		for _, piece := range m {
			ws.Cipher(piece, [4]byte(header[len(header)-4:]), offset)
			offset += len(piece)
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.done {
		p.check(writePieces(p.conn, p.session.proxy.cfg.Limits.Stall, append(net.Buffers{header}, m...)))
	}
}

// sendMessage writes one text message of the sidecar's own.
func (p *peer) sendMessage(text []byte) {
	p.interject(p.appendFrame(nil, ws.OpText, true, frames.Message{text}))
}

// sendClose writes a close frame, unless the peer has had one.
func (p *peer) sendClose(body []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.send(p.appendFrame(nil, ws.OpClose, true, frames.Message{body}))
	p.done = true
}
