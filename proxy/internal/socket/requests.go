package socket

import (
	"fmt"

	"github.com/gobwas/ws"

	"methodgate/frames"
	"methodgate/internal/admit"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
	"methodgate/proxy/internal/memory"
	"methodgate/proxy/internal/wsconn"
)

const maxConnectBytes = 64 << 10 // one client message before hello-ok, as at the gateway

// A requestPump reads the client, and gathers its messages. It is the only way to the
// gateway: a message gets there through judge or, the first one, through the handshake.
type requestPump struct {
	conn     *connection
	decoder  frames.Decoder
	assembly memory.Assembly
	forward  wsconn.Batch // to the gateway
	answers  wsconn.Batch // to the client

	// The message being judged. They are fields so that a request allocates nothing.
	message  frames.Message
	request  frames.Request
	envelope rawjson.Object // only for a bound key
	asked    admit.Request
	event    report.Event

	refusals int // in a row
	sent     int // requests of the present read
}

func (p *requestPump) Consume(in []byte) error {
	p.conn.report.BytesFromClients.Add(uint64(len(in)))
	p.sent = 0
	return p.decoder.Decode(in, p.part)
}

func (p *requestPump) Flush() {
	p.forward.Flush()
	p.answers.Flush()
}

func (p *requestPump) part(part *frames.Part) error {
	if part.Op.IsControl() {
		return p.control(part)
	}
	state := p.conn.state.Load()
	if state == awaitingHello {
		state = p.awaitHello()
	}
	if state == closing {
		p.assembly.Reset()
		return nil // read on, for the client's close frame
	}
	limit := p.conn.server.config.MaxMessageBytes
	if state == awaitingConnect {
		limit = min(limit, maxConnectBytes)
	}
	if part.Size > int64(limit) {
		return p.tooBig(limit)
	}

	var err error
	message := p.assembly.Whole(part)
	if message == nil {
		p.Flush() // adding may wait for memory
		message, err = p.conn.assemble(&p.assembly, part, memory.Anonymous)
		if message == nil {
			return err
		}
		p.assembly.StopClock()
	}
	if state == awaitingConnect {
		err = p.connect(part.Op, message)
	} else {
		err = p.judge(part.Op, message)
	}
	p.assembly.Reset()

	// These point into borrowed memory.
	p.message = nil
	p.request = frames.Request{}
	p.envelope = nil
	p.asked.Method = nil
	p.event = report.Event{}
	return err
}

func (p *requestPump) tooBig(limit int) error {
	message := fmt.Sprintf("message over %d bytes", limit)
	p.conn.recordInvalid(report.TooBig, message, nil)
	return &ending{code: ws.StatusMessageTooBig, message: message, reason: report.TooBig}
}

// awaitHello holds the client's later messages back, and returns the new state.
func (p *requestPump) awaitHello() state {
	p.Flush()
	if handshake := p.conn.handshake.Load(); handshake != nil {
		select {
		case <-handshake.answered:
		case <-p.conn.Done():
		}
	}
	// The handshake is dropped only after the state has moved on.
	return p.conn.state.Load()
}

func (p *requestPump) control(part *frames.Part) error {
	conn := p.conn
	switch {
	case part.Op == ws.OpClose:
		p.Flush()
		return conn.relayClose(&conn.client, &conn.gateway, part.Payload)
	case part.Op == ws.OpPing && (conn.pumps.Load() == 1 || conn.state.Load() == awaitingHello && !conn.greeted.Load()):
		// There is no gateway yet, or a flood of its pongs could hold up a handshake that others wait behind.
		p.answers.Add(ws.OpPong, frames.Message{part.Payload})
	case conn.pumps.Load() > 1:
		p.forward.Add(part.Op, frames.Message{part.Payload})
	}
	return nil
}

func (p *requestPump) connect(op ws.OpCode, message frames.Message) error {
	handshake := p.conn.handshake.Load()
	if handshake == nil {
		return nil // the connection has just ended
	}
	p.Flush() // the handshake may dial
	forward, err := handshake.connect(&p.request, message)
	if forward {
		p.forward.AddMessage(op, message, &p.assembly)
	}
	return err
}
