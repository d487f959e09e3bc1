package events

import (
	"slices"
	"sync"
	"sync/atomic"

	"methodgate/frames"
	"methodgate/internal/authn"
	"methodgate/internal/confine/people"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
)

// A Peer is the connection behind a subscriber. Only Send may block.
type Peer interface {
	Caller() *authn.Caller // nil until it has signed in
	RememberRun(id string) // it is about to be told of a run whose id the gateway chose
	Send(frames.Message)   // which it must not change
	Idle()                 // all of the person's runs have been counted
	Drop(cause error)      // it must close
}

// A Subscriber is one of a person's connections. Its own socket to the gateway is quiet, and the
// events of its runs come from the feed, as events.tsv says.
type Subscriber struct {
	person     people.Person
	peer       Peer
	outbox     *outbox
	toolEvents bool
	subscribed atomic.Bool

	mu        sync.Mutex // guards questions
	questions []string   // the ids of those that it has been told of, oldest first

	// The goroutine that reads the connection's own socket owns these.
	lastSeq   int64
	answering []uint64 // the requests whose answers are being written; 0 stands for connect
}

func newSubscriber(person people.Person, of *member, peer Peer, toolEvents bool) *Subscriber {
	return &Subscriber{person: person, peer: peer, outbox: newOutbox(of, peer), toolEvents: toolEvents, answering: []uint64{0}}
}

// Subscribe makes the subscriber receive what the gateway sends to those who have called sessions.subscribe.
func (t *Subscriber) Subscribe() { t.subscribed.Store(true) }

func (t *Subscriber) fromFeed(name []byte) bool {
	from := targets.SourceOf(name)
	return from == targets.Feed || from == targets.Subscription && t.subscribed.Load()
}

func (t *Subscriber) receiveFeed(received *source) {
	defer t.outbox.member.hub.report.Recover("a connection", func() { t.peer.Drop(report.ErrPanic) })
	name := received.name
	if string(name) == "session.tool" && t.toolEvents {
		name = []byte("agent") // such a client would have had the same payload from the gateway, under this name
	}
	if t.fromFeed(name) {
		t.add(name, received)
		t.outbox.flushLater()
	}
}

// ReceiveOwn takes an event from the connection's own socket.
func (t *Subscriber) ReceiveOwn(name []byte, envelope rawjson.Object) {
	seq := envelope.Get("seq").Int()
	if seq > 0 && t.lastSeq != 0 && seq != t.lastSeq+1 {
		t.outbox.skip()
	}
	t.lastSeq = max(t.lastSeq, seq)
	if !t.fromFeed(name) {
		t.add(name, &source{name: name, envelope: envelope})
	}
}

// Notify sends an event of the sidecar's own, to this subscriber alone.
func (t *Subscriber) Notify(name string, payload rawjson.Object) {
	t.add([]byte(name), ownEvent(payload))
	t.outbox.flush()
}

func (t *Subscriber) add(name []byte, received *source) {
	caller := t.peer.Caller()
	if caller == nil || !caller.Receives(name, func() rawjson.Object { return received.envelope }) {
		return
	}
	made := received.as(name, caller)
	if made == nil {
		return
	}
	if !t.followQuestion(name, received) {
		return
	}
	t.peer.RememberRun(made.chosenRun)
	t.outbox.member.hub.makeRoom()
	if !t.outbox.add(made) {
		t.peer.Drop(ErrBehind)
	}
}

// followQuestion reports false for the end of a question that the subscriber has not been told of.
func (t *Subscriber) followQuestion(name []byte, received *source) bool {
	audience := targets.AudienceOf(name)
	if audience != targets.Asked && audience != targets.Told {
		return true
	}
	id := received.envelope.Get("payload").Get("id").Text()
	if audience == targets.Asked {
		t.RememberQuestion(id)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Contains(t.questions, id)
}

// RememberQuestion takes the id of one of the person's own, so that the subscriber hears of its end.
func (t *Subscriber) RememberQuestion(id string) {
	const maxQuestions = 64
	t.mu.Lock()
	defer t.mu.Unlock()
	if !slices.Contains(t.questions, id) {
		t.questions = append(t.questions[max(len(t.questions)+1-maxQuestions, 0):], id)
	}
}

// Asked makes later events wait for the answer to the request with that id, which is above all earlier ones.
func (t *Subscriber) Asked(id uint64) { t.outbox.asked(id) }

// Answering says that the answer to that request will have been written by the next call of Flushed.
func (t *Subscriber) Answering(id uint64) { t.answering = append(t.answering, id) }

// Flushed must be called after each write of messages from the connection's own socket.
func (t *Subscriber) Flushed() {
	for _, id := range t.answering {
		t.outbox.answered(id)
	}
	t.answering = t.answering[:0]
	t.outbox.flush()
}

// Leave must be called when the connection has ended.
func (t *Subscriber) Leave() {
	t.outbox.member.hub.leave(t)
	t.outbox.close()
}
