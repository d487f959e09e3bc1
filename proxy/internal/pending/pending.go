// Package pending follows a connection's requests until their last answers, so that a clean stop
// can wait for them, and the metrics can tell how each ended. It decides nothing about what passes.
package pending

import (
	"encoding/binary"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/internal/report"
)

// maxCalls bounds the requests of one connection that are remembered. Further ones are only counted.
const maxCalls = 1024

// A Tracker is one connection's. One goroutine calls Scan, Settle and Delivered, and any may call the rest.
//
// Most methods answer once, and then the first bytes of a message are enough. A
// few first answer with the status "accepted". From such a request on, until
// nothing is open, each answer is read through as it streams past.
type Tracker struct {
	report *report.Reporter
	epoch  time.Time

	mu    sync.Mutex // guards the next three, and is held to set twice
	open  int
	calls []call // oldest first, from first on
	first int
	twice atomic.Bool // an open request may be answered twice

	scanned   []answer // and not yet settled
	final     int      // last answers that have been settled and not yet delivered
	scan      scanner
	unmatched call // stays empty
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

type answer struct {
	id     uint64
	result report.Result // empty if another answer follows
}

// Init must be called first.
func (t *Tracker) Init(reporter *report.Reporter) {
	t.report = reporter
	t.epoch = time.Now()
}

// Sent must be called before the request is written.
func (t *Tracker) Sent(request *Request) {
	var sent time.Duration
	if request.Timed {
		sent = max(time.Since(t.epoch), 1)
	}
	t.mu.Lock()
	t.open++
	// A method that a later gateway has added may well answer twice.
	if request.Method == "" || request.Method == "agent" || strings.HasSuffix(request.Method, ".approval.request") {
		t.twice.Store(true)
	}
	hasRoom := len(t.calls)-t.first < maxCalls
	if hasRoom {
		added := t.addLocked()
		added.id = hashID(request.ID[1 : len(request.ID)-1])
		added.method = request.Method
		added.index = request.Index
		added.sent = sent
		added.change = request.Change
	}
	t.mu.Unlock()
	if !hasRoom {
		t.recordChange(request.Change, report.Unanswered)
	}
}

func (t *Tracker) addLocked() *call {
	if len(t.calls) == cap(t.calls) && t.first > len(t.calls)/2 {
		t.calls = slices.Delete(t.calls, 0, t.first)
		t.first = 0
	}
	t.calls = append(t.calls, call{})
	return &t.calls[len(t.calls)-1]
}

// Scan takes the next part of a message from the gateway.
func (t *Tracker) Scan(part []byte, first, last bool) {
	if first && last && !t.twice.Load() {
		if id := successID(part); id != nil {
			t.addAnswer(id, report.OK)
			return
		}
	}
	if first {
		t.scan.start(part, t.twice.Load())
	}
	if !t.scan.done {
		t.scan.feed(part)
	}
	if last && t.scan.answer {
		t.addAnswer(t.scan.id.bytes(), t.scan.result())
	}
}

func (t *Tracker) addAnswer(id []byte, result report.Result) {
	const maxScanned = 64
	t.scanned = append(t.scanned, answer{id: hashID(id), result: result})
	if len(t.scanned) == maxScanned {
		t.Settle()
	}
}

// hashID takes an id's first and last eight bytes, within its first maxText. That tells counters and random ids apart.
// Requests whose ids have the same hash are taken to be answered in their order.
func hashID(id []byte) (hash uint64) {
	id = id[:min(len(id), maxText)]
	if len(id) >= 8 {
		const odd = 0x9e3779b97f4a7c15
		return binary.LittleEndian.Uint64(id)*odd + binary.LittleEndian.Uint64(id[len(id)-8:])
	}
	for _, c := range id {
		hash = hash<<8 | uint64(c)
	}
	return hash
}

// Settle reports the answers that have been scanned. It is called once for a whole read, and
// reports a run of like answers as one, since a lock and a counter for each would slow a busy connection.
func (t *Tracker) Settle() {
	if len(t.scanned) == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	var run report.Answers
	for _, next := range t.scanned {
		found := t.matchLocked(next.id)
		if run.Count > 0 && (found.index != run.Index || next.result != run.Result || found.sent != 0) {
			t.report.Answered(run)
			run.Count = 0
		}
		if run.Count == 0 {
			run = report.Answers{Method: found.method, Index: found.index, Result: next.result}
		}
		run.Count++
		if found.sent != 0 {
			run.Took = max(time.Since(t.epoch)-found.sent, 1)
			found.sent = 0
		}
		if next.result != "" {
			t.finishLocked(found, next.result)
		}
	}
	t.report.Answered(run)
	t.scanned = t.scanned[:0]
}

// matchLocked returns the oldest call with that id, which it moves to the front. If there is none, it returns an empty one.
func (t *Tracker) matchLocked(id uint64) *call {
	waiting := t.calls[t.first:]
	for i := range waiting {
		if waiting[i].id != id {
			continue
		}
		if i > 0 { // answers mostly come in the order of their requests
			found := waiting[i]
			copy(waiting[1:], waiting[:i])
			waiting[0] = found
		}
		return &waiting[0]
	}
	return &t.unmatched
}

func (t *Tracker) finishLocked(found *call, result report.Result) {
	t.final++
	if found == &t.unmatched {
		return
	}
	t.first++
	if found.change != nil {
		t.recordChange(found.change, result)
		found.change = nil
	}
}

func (t *Tracker) recordChange(change *report.Event, result report.Result) {
	if change != nil {
		change.Result = result
		t.report.Record(change)
	}
}

// Delivered says that the messages settled so far have been written.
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
