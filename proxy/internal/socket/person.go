package socket

import (
	"slices"
	"sync/atomic"
	"time"

	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/targets"
	"methodgate/proxy/internal/feed"
	"methodgate/proxy/internal/report"
)

// A person is what a person's connection has beyond a confined one. Its own socket to the
// gateway is quiet, and the events of its runs come from the feed, as events.tsv says.
type person struct {
	id         confine.Person
	conn       *connection
	outbox     *outbox
	toolEvents bool        // the client has the capability to follow a run's tool calls
	subscribed atomic.Bool // it has called sessions.subscribe, which the feed serves

	// The ids of the requests whose answers are being written. The goroutine that reads
	// the gateway owns it.
	answering []uint64
}

func newPerson(id confine.Person, conn *connection, caps []string) *person {
	return &person{
		id:         id,
		conn:       conn,
		outbox:     newOutbox(conn.client.SendText, &conn.server.outboxBytes),
		toolEvents: slices.Contains(caps, "tool-events"),
		answering:  []uint64{0},
	}
}

func (p *person) fromFeed(event []byte) bool {
	source := targets.SourceOf(event)
	return source == targets.Feed || source == targets.Subscription && p.subscribed.Load()
}

// Hear takes an event of the person's from the feed.
func (p *person) Hear(event *feed.Event) {
	name := event.Name
	envelope := slices.Clone(event.Envelope)
	if string(name) == "session.tool" && p.toolEvents {
		// Such a client would have had the same payload from the gateway, under this name.
		name = []byte("agent")
		envelope = envelope.With("event", rawjson.String("agent"))
	}
	if p.fromFeed(name) {
		p.add(name, envelope)
		p.outbox.flushLater()
	}
}

// hearOwn takes an event from the connection's own socket.
func (p *person) hearOwn(name []byte, envelope rawjson.Object) {
	if !p.fromFeed(name) {
		p.add(name, envelope)
	}
}

// tell sends an event of the sidecar's own, to this connection alone.
func (p *person) tell(name string, payload rawjson.Object) {
	envelope := rawjson.Object{}.With("type", rawjson.String("event")).With("event", rawjson.String(name))
	p.add([]byte(name), envelope.With("payload", payload.Value()))
	p.outbox.flush()
}

func (p *person) add(name []byte, envelope rawjson.Object) {
	access := p.conn.access.Load()
	if access == nil || !access.Who.Key.Hears(name) {
		return
	}
	numbered := envelope.Get("seq") != nil
	if event := p.conn.confined.event(access.Confinement, name, envelope.Without("seq")); event != nil {
		p.outbox.add(event, numbered)
	}
}

// Missed tells the client, by a gap, that the feed has had one.
func (p *person) Missed() { p.outbox.skip() }

// Lost closes the connection, which would hear no more replies. If the gateway is stopping,
// its own last words come first.
func (p *person) Lost() {
	why := &ending{code: statusServiceRestart, message: "gateway connection lost", reason: report.GatewayDown}
	time.AfterFunc(shortGrace, func() { p.conn.end(why) })
}

// flushed follows each write of what the connection's own socket has brought.
func (p *person) flushed() {
	for _, id := range p.answering {
		p.outbox.answered(id)
	}
	p.answering = p.answering[:0]
	p.outbox.flush()
}

// leave follows the end of the connection. What is left in the outbox is then sent to nobody.
func (p *person) leave() {
	p.conn.server.config.Feed.Leave(p.id, p)
	p.outbox.close()
}
