package events

import (
	"slices"
	"strconv"
	"sync"

	"methodgate/frames"
	"methodgate/internal/report"
)

// An outbox has the events that are on their way to one subscriber. They come from the feed and from
// the connection's own socket. The outbox gives them one order, and numbers them. It is safe for
// concurrent use.
//
// When it is full the oldest event goes, and leaves a gap in the numbers. The gateway does the same
// to a slow client, which then knows to read the conversation again. The end of a run never goes.
//
// An answer and the feed take different ways, so a run's first event could overtake the
// answer that names the run. An event therefore waits for the answers to the runs that
// were asked for before it came.
type outbox struct {
	member *member
	peer   Peer

	mu         sync.Mutex // guards the rest
	queue      []queued
	bytes      int      // in the queue
	seq        uint64   // of the last numbered event, sent or dropped
	unanswered []uint64 // the ids of those requests, ascending; 0 stands for connect
	lastAsked  uint64
	closed     bool
	writing    bool // a goroutine is sending
}

type queued struct {
	*event
	seq   uint64
	after uint64 // the last request that must have been answered
}

const (
	maxOutboxBytes = 2 << 20 // besides its newest event, which may have any size
	maxQueued      = 4096
	queuedBytes    = 48 // that a place in a queue takes, with room for the queue to grow
)

func newOutbox(of *member, peer Peer) *outbox {
	return &outbox{member: of, peer: peer, unanswered: []uint64{0}}
}

// add does not block. It reports false, and closes the outbox, if the end of a run would be lost.
func (o *outbox) add(added *event) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return true
	}
	if added.numbered {
		o.seq++
	}
	if o.member.hub.held.Load()+int64(cap(added.text)) > maxBytes && added.holders.Load() == 0 {
		if !added.numbered {
			o.seq++ // for the gap
		}
		if added.endsRun {
			o.emptyLocked()
		}
		return !added.endsRun
	}
	for o.bytes > maxOutboxBytes || len(o.queue) >= maxQueued {
		if !o.dropOldestLocked() {
			o.emptyLocked()
			return false
		}
	}
	o.hold(added)
	o.bytes += len(added.text)
	o.queue = append(o.queue, queued{event: added, seq: o.seq, after: o.lastAsked})
	return true
}

// dropOldestLocked reports false if only the ends of runs are left.
func (o *outbox) dropOldestLocked() bool {
	i := slices.IndexFunc(o.queue, func(waiting queued) bool { return !waiting.endsRun })
	if i < 0 {
		return false
	}
	oldest := o.queue[i]
	copy(o.queue[1:i+1], o.queue[:i]) // the ends before it, which are few
	o.queue[0] = oldest
	o.release(o.popLocked().event)
	return true
}

// popLocked takes the first event off the queue, which still holds it.
func (o *outbox) popLocked() queued {
	first := o.queue[0]
	o.queue[0] = queued{}
	o.queue = o.queue[1:]
	if len(o.queue) == 0 {
		o.queue = nil
	}
	o.bytes -= len(first.text)
	return first
}

func (o *outbox) hold(held *event) {
	o.member.charge(queuedBytes)
	if held.holders.Add(1) == 1 {
		o.member.charge(cap(held.text))
	}
}

func (o *outbox) release(held *event) {
	o.member.charge(-queuedBytes)
	if held.holders.Add(-1) == 0 {
		o.member.charge(-cap(held.text))
	}
}

// skip leaves a gap in the numbers.
func (o *outbox) skip() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.seq++
}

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
	if o.startWriting() > 0 {
		go o.write(maxQueued)
	}
}

// flush sends what is ready now, unless another goroutine is already sending.
func (o *outbox) flush() {
	if waiting := o.startWriting(); waiting > 0 {
		o.write(waiting)
	}
}

// startWriting returns how many events wait, if the caller is to write them.
func (o *outbox) startWriting() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.writing || !o.readyLocked() {
		return 0
	}
	o.writing = true
	return len(o.queue)
}

// readyLocked reports whether the first event may be sent.
func (o *outbox) readyLocked() bool {
	return len(o.queue) > 0 && (len(o.unanswered) == 0 || o.queue[0].after < o.unanswered[0])
}

// write sends up to limit events, and leaves any more to another goroutine.
func (o *outbox) write(limit int) {
	defer o.member.hub.report.Recover("a connection", func() { o.peer.Drop(report.ErrPanic) })
	for range limit {
		o.mu.Lock()
		if !o.readyLocked() {
			o.mu.Unlock()
			break
		}
		next := o.popLocked()
		o.mu.Unlock()
		o.send(next)
	}
	o.mu.Lock()
	o.writing = false
	o.mu.Unlock()
	o.flushLater()
}

func (o *outbox) send(next queued) {
	defer o.release(next.event)
	var end []byte
	if next.numbered {
		end = strconv.AppendUint([]byte(`,"seq":`), next.seq, 10)
	}
	o.peer.Send(frames.Message{next.text, append(end, '}')})
}

// closeIfWaiting reports whether it has closed an outbox that had events in it.
func (o *outbox) closeIfWaiting() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed || len(o.queue) == 0 && !o.writing {
		return false
	}
	o.emptyLocked()
	return true
}

func (o *outbox) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.emptyLocked()
}

// emptyLocked closes the outbox.
func (o *outbox) emptyLocked() {
	o.closed = true
	for len(o.queue) > 0 {
		o.release(o.popLocked().event)
	}
}
