// Package pending follows a connection's requests until their last answers, so that a clean stop
// can wait for them, and the metrics can tell how each ended. It decides nothing about what passes.
package pending

import (
	"hash/maphash"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/internal/report"
)

// maxCalls bounds the requests of one connection that are remembered. Further ones are only counted.
const maxCalls = 1024

// A Tracker is one connection's. One goroutine calls Scan and Delivered, and any may call the rest.
//
// Most methods answer once, and then the first bytes of a message are enough. A
// few first answer with the status "accepted". From such a request on, until
// nothing is open, each answer is read through as it streams past.
type Tracker struct {
	report *report.Reporter
	seed   maphash.Seed
	epoch  time.Time

	mu    sync.Mutex // guards the next three, and is held to set twice
	open  int
	calls []call // oldest first, from first on
	first int
	twice atomic.Bool // an open request may be answered twice

	final int // answers that have been scanned and not yet delivered
	scan  scanner
}

// A Request is one that is sent to the gateway.
type Request struct {
	ID     []byte // as JSON
	Method string // empty unless the policy names it
	Index  int    // of the method in the policy
	Timed  bool
	Change *report.Event // if it is to be recorded with its result
}

type call struct {
	id     uint64 // a hash
	method string
	index  int
	sent   time.Duration // since the epoch; 0 if it is not timed, or has been answered once
	change *report.Event
}

// Init must be called first.
func (t *Tracker) Init(reporter *report.Reporter) {
	t.report = reporter
	t.seed = maphash.MakeSeed()
	t.epoch = time.Now()
}

// Sent must be called before the request is written.
func (t *Tracker) Sent(request Request) {
	id := request.ID[1:min(len(request.ID)-1, 1+maxText)]
	sent := call{id: maphash.Bytes(t.seed, id), method: request.Method, index: request.Index, change: request.Change}
	if request.Timed {
		sent.sent = max(time.Since(t.epoch), 1)
	}
	// A method that a later gateway has added may well answer twice.
	twice := request.Method == "" || request.Method == "agent" || strings.HasSuffix(request.Method, ".approval.request")
	if !t.add(sent, twice) {
		t.recordChange(sent.change, report.Unanswered)
	}
}

func (t *Tracker) add(sent call, twice bool) (remembered bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.open++
	if twice {
		t.twice.Store(true)
	}
	if len(t.calls)-t.first == maxCalls {
		return false
	}
	if len(t.calls) == cap(t.calls) && t.first > len(t.calls)/2 {
		t.calls = slices.Delete(t.calls, 0, t.first)
		t.first = 0
	}
	t.calls = append(t.calls, sent)
	return true
}

// Scan takes the next part of a message from the gateway.
func (t *Tracker) Scan(part []byte, first, last bool) {
	if first {
		t.scan.start(part, t.twice.Load())
	}
	if !t.scan.done {
		t.scan.feed(part)
	}
	if last && t.scan.answer {
		t.answered()
	}
}

func (t *Tracker) answered() {
	isLast := !t.scan.accepted
	found := t.match(maphash.Bytes(t.seed, t.scan.id.bytes()), isLast)
	answer := report.Answer{Method: found.method, Index: found.index}
	if found.sent != 0 {
		answer.Took = max(time.Since(t.epoch)-found.sent, 1)
	}
	if isLast {
		t.final++
		answer.Result = t.scan.result()
		t.recordChange(found.change, answer.Result)
	}
	t.report.Answered(answer)
}

// match returns the oldest call with that id, or the zero value. Answers mostly come in the order of their requests.
func (t *Tracker) match(id uint64, remove bool) (found call) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := t.first; i < len(t.calls); i++ {
		if t.calls[i].id != id {
			continue
		}
		found = t.calls[i]
		t.calls[i].sent = 0
		if remove {
			copy(t.calls[t.first+1:], t.calls[t.first:i])
			t.calls[t.first].change = nil
			t.first++
		}
		break
	}
	return found
}

func (t *Tracker) recordChange(change *report.Event, result report.Result) {
	if change != nil {
		change.Result = result
		t.report.Record(change)
	}
}

// Delivered says that the messages scanned so far have been written.
func (t *Tracker) Delivered() {
	if t.final == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.open -= t.final
	t.final = 0
	if t.open <= 0 {
		t.forgetLocked()
	}
}

// Close must be called when the connection has ended.
func (t *Tracker) Close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.forgetLocked()
}

// forgetLocked drops the calls that are left. An id that the gateway has spelt in another way leaves one too.
func (t *Tracker) forgetLocked() {
	const idleCapacity = 64
	for _, left := range t.calls[t.first:] {
		t.recordChange(left.change, report.Unanswered)
	}
	clear(t.calls[t.first:])
	t.calls = t.calls[:0]
	if cap(t.calls) > idleCapacity {
		t.calls = nil
	}
	t.first = 0
	t.open = 0
	t.twice.Store(false)
}

// Open returns how many requests await an answer.
func (t *Tracker) Open() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.open
}
