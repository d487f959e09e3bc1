package socket

import (
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
)

// An outbox has the events that are on their way to one of a person's connections. They
// come from the feed, which waits for nobody, and from the connection's own socket. The
// outbox gives them one order, and numbers them. It is safe for concurrent use.
//
// What does not fit is dropped, and a number is skipped in its place. The gateway does the
// same to a slow client, which then knows to read the conversation again.
//
// An answer and the feed take different ways, so a run's first event could overtake the
// answer that names the run. An event therefore waits for the answers to the runs that
// were asked for before it came.
type outbox struct {
	send  func(text []byte) // waits for the client
	total *atomic.Int64     // bytes in all outboxes

	mu         sync.Mutex // guards the rest
	queue      []queued
	bytes      int
	seq        uint64   // of the last numbered event, sent or dropped
	unanswered []uint64 // the ids of those requests, ascending; 0 stands for connect
	lastAsked  uint64
	closed     bool
	writing    bool // a goroutine is sending
}

type queued struct {
	text  []byte
	after uint64 // the last request that must have been answered
}

const (
	ownOutboxBytes = 32 << 10 // which it may have whatever the others hold; so is one event of any size
	maxOutboxBytes = 2 << 20
	allOutboxBytes = 32 << 20
)

func newOutbox(send func([]byte), total *atomic.Int64) *outbox {
	return &outbox{send: send, total: total, unanswered: []uint64{0}}
}

// add takes an event that has no seq. It does not block.
func (o *outbox) add(event []byte, numbered bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	size := o.bytes + len(event)
	crowded := size > maxOutboxBytes || size > ownOutboxBytes && o.total.Load() > allOutboxBytes
	if o.closed || crowded && len(o.queue) > 0 {
		o.seq++
		return
	}
	if numbered {
		o.seq++
		event = append(event[:len(event)-1], `,"seq":`...)
		event = append(strconv.AppendUint(event, o.seq, 10), '}')
	}
	o.queue = append(o.queue, queued{text: event, after: o.lastAsked})
	o.bytes += len(event)
	o.total.Add(int64(len(event)))
}

// skip leaves a gap in the numbers.
func (o *outbox) skip() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.seq++
}

// asked makes later events wait until answered is called with the same id.
func (o *outbox) asked(id uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.unanswered = append(o.unanswered, id)
	o.lastAsked = id
}

func (o *outbox) answered(id uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.unanswered = slices.DeleteFunc(o.unanswered, func(other uint64) bool { return other == id })
}

// flushLater has what is ready sent. It does not block.
func (o *outbox) flushLater() {
	if o.startWriting() {
		go o.write()
	}
}

// flush sends what is ready, unless another goroutine is at it.
func (o *outbox) flush() {
	if o.startWriting() {
		o.write()
	}
}

func (o *outbox) startWriting() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.writing || o.ready() == 0 {
		return false
	}
	o.writing = true
	return true
}

// ready returns how many events may be sent. The caller holds o.mu.
func (o *outbox) ready() int {
	if len(o.unanswered) > 0 {
		if i := slices.IndexFunc(o.queue, func(event queued) bool { return event.after >= o.unanswered[0] }); i >= 0 {
			return i
		}
	}
	return len(o.queue)
}

// write sends what is ready now, and leaves what comes meanwhile to another goroutine.
func (o *outbox) write() {
	o.mu.Lock()
	events := o.queue[:o.ready()]
	o.mu.Unlock()
	sent := 0
	for _, event := range events {
		o.send(event.text)
		sent += len(event.text)
	}
	o.mu.Lock()
	o.queue = append([]queued(nil), o.queue[len(events):]...)
	o.bytes -= sent
	o.total.Add(-int64(sent))
	o.writing = false
	o.mu.Unlock()
	o.flushLater()
}

// close empties the outbox for good.
func (o *outbox) close() {
	o.mu.Lock()
	o.closed = true
	o.unanswered = nil
	o.mu.Unlock()
	o.flushLater()
}
