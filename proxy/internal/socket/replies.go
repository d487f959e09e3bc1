package socket

import (
	"regexp"

	"github.com/gobwas/ws"

	"methodgate/frames"
	"methodgate/internal/report"
	"methodgate/proxy/internal/memory"
	"methodgate/proxy/internal/wsconn"
)

// A replyPump reads the gateway. It streams messages to the client as they come,
// and holds one whole only during the handshake or for a filter.
type replyPump struct {
	conn     *connection
	decoder  frames.Decoder
	assembly memory.Assembly
	forward  wsconn.Batch
	filter   *filter // once the connection has needed one

	answered  bool   // the answer to connect has been seen
	streaming bool   // the current message is not being held
	start     []byte // of a message that comes in parts, in case it turns out too large to be held
}

func (p *replyPump) Consume(in []byte) error {
	p.conn.report.BytesFromGateway.Add(uint64(len(in)))
	defer p.conn.pending.Settle()
	return p.decoder.Decode(in, p.part)
}

func (p *replyPump) Flush() {
	p.forward.Flush()
	p.conn.pending.Delivered()
	if confined := p.conn.confined; p.answered && confined != nil && confined.subscriber != nil {
		confined.subscriber.Flushed()
	}
}

func (p *replyPump) part(part *frames.Part) error {
	conn := p.conn
	if part.Op == ws.OpClose {
		p.Flush()
		return conn.relayClose(&conn.gateway, &conn.client, part.Payload)
	}
	if part.Op.IsControl() {
		p.forward.Add(part.Op, frames.Message{part.Payload})
		return nil
	}
	if part.First {
		p.streaming = p.answered && !p.filtering()
	}
	if p.answered {
		conn.pending.Scan(part.Payload, part.First, part.Last)
	}
	if !p.streaming {
		return p.hold(part)
	}
	p.forward.Stream(part)
	return nil
}

// filtering reports whether the next message must go through the filter.
func (p *replyPump) filtering() bool {
	if access := p.conn.access.Load(); access == nil || !access.IsFiltered() {
		// Once events have been dropped, later ones need new numbers for good.
		return p.filter != nil && p.filter.dropped > 0
	}
	if p.filter == nil {
		p.filter = &filter{confined: p.conn.confined}
	}
	return true
}

// hold gathers a message, and handles it once it is whole. Its clock runs on while
// it is written: a client that does not take it holds memory too.
func (p *replyPump) hold(part *frames.Part) error {
	if part.First {
		p.start = nil
	}
	if !part.First || !part.Last {
		p.start = append(p.start, part.Payload[:min(len(part.Payload), startBytes-len(p.start))]...)
	}
	if part.Size > int64(p.assembly.Pool.Largest()) {
		return p.skip(part)
	}
	message := p.assembly.Whole(part)
	if message == nil {
		if memory.MayWait(part) {
			p.forward.Flush()
		}
		var err error
		message, err = p.conn.assemble(&p.assembly, part, "")
		if message == nil {
			return err
		}
	}
	defer p.assembly.Reset()
	if !p.answered {
		return p.handshake(part.Op, message)
	}
	p.sendFiltered(part.Op, message)
	return nil
}

func (p *replyPump) sendFiltered(op ws.OpCode, message frames.Message) {
	if out := p.filter.apply(message, p.conn.access.Load()); out != nil {
		p.forward.AddMessage(op, out, &p.assembly)
	}
	p.filter.release()
}

const startBytes = 256

// messageStart is how the gateway begins an event, or an answer and its id.
var messageStart = regexp.MustCompile(`^\{"type":(?:"event"|"res","id":("(?:[^"\\]|\\.)*"))`)

// skip drops a message that is too large to filter. An event leaves a gap in the numbers, and an answer becomes an error.
func (p *replyPump) skip(part *frames.Part) error {
	p.assembly.Reset()
	if !part.Last && p.answered {
		return nil
	}
	start := messageStart.FindSubmatch(p.start)
	if start == nil || !p.answered {
		return &ending{code: ws.StatusMessageTooBig, message: "gateway message too large to inspect", reason: report.TooBig}
	}
	if id := start[1]; id != nil {
		failure := frames.AppendError(nil, id, invalidRequest("the gateway's answer is too large for methodgate to inspect: ask for less"))
		p.sendFiltered(ws.OpText, frames.Message{failure})
	}
	return nil
}

func (p *replyPump) handshake(op ws.OpCode, message frames.Message) error {
	handshake := p.conn.handshake.Load()
	if handshake == nil {
		return nil // the connection has ended
	}
	p.forward.Flush() // the handshake may write to the client itself
	out, answered, err := handshake.reply(message)
	p.conn.greeted.Store(answered)
	if out != nil {
		p.forward.AddMessage(op, out, &p.assembly)
	}
	if answered {
		p.answered = true
		p.forward.Flush()
		handshake.finish()
	}
	return err
}
