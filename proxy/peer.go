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

// header returns the header of a frame for this peer.
func (p *peer) header(op ws.OpCode, fin bool, length int) ws.Header {
	h := ws.Header{Fin: fin, OpCode: op, Length: int64(length), Masked: p.masked}
	if p.masked {
		h.Mask = ws.NewMask()
	}
	return h
}

// appendFrame appends a frame for this peer whose payload is m.
func (p *peer) appendFrame(dst []byte, op ws.OpCode, fin bool, m frames.Message) []byte {
	h := p.header(op, fin, m.Len())
	dst = frames.AppendHeader(dst, h)
	start := len(dst)
	for _, piece := range m {
		dst = append(dst, piece...)
	}
	if p.masked {
		ws.Cipher(dst[start:], h.Mask, 0)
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
	h := p.header(op, true, m.Len())
	pieces := append(make(net.Buffers, 0, 1+len(m)), frames.AppendHeader(nil, h))
	offset := 0
	for _, piece := range m {
		if p.masked {
			ws.Cipher(piece, h.Mask, offset)
		}
		offset += len(piece)
		pieces = append(pieces, piece)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.done {
		p.check(writeStream(p.conn, p.session.proxy.cfg.Limits.Stall, pieces))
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
