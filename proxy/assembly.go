package proxy

import (
	"sync"
	"time"

	"github.com/gobwas/ws"

	"methodgate/frames"
)

const (
	// A message starts in a head, which the budget does not count: a connect or
	// an ordinary request gets through however busy the sidecar is.
	//
	// It is not a whole page. With a frame's header before it, each block would
	// then land just past its own page offset in the kernel's buffer, and AMD's
	// Zen 3 makes such a copy several times slower.
	headSize  = 4000
	blockSize = 32 << 10

	// While others wait for memory, a message must grow by minGrowth in every
	// period of patience. Outside the lane it blocks nobody outright, and may miss
	// a few in a row: on a busy machine an honest sender does.
	patience  = 2 * time.Second
	minGrowth = 1 << 20
	maxMisses = 2
)

type block [blockSize]byte

// A head is the start of a message, and all that assembling it needs.
type head struct {
	bytes  [headSize]byte
	pieces frames.Message // bytes, then blocks
	claim  claim
	timer  *time.Timer
	spent  bool // a check may still be on its way, so the head cannot be reused

	mu       sync.Mutex // guards the rest, which the timer reads
	watched  *session   // nil while the clock is stopped
	size     int
	lastSize int           // at the previous check
	excused  bool          // it was waiting for memory then
	misses   int           // checks in a row at which it was in the way and too slow
	stalled  time.Duration // since it last grew
}

// An assembly gathers a message that arrives in more than one part. Blocks of
// one size mean that nothing is copied twice, no garbage is left, and memory
// follows the bytes received. It belongs to the goroutine that reads.
type assembly struct {
	session *session
	single  [1][]byte
	head    *head // nil between messages
}

// whole returns the part as a message if it is one, and otherwise nil.
func (a *assembly) whole(part *frames.Part) frames.Message {
	if !part.First || !part.Last {
		return nil
	}
	a.single[0] = part.Payload
	return a.single[:]
}

// mayWait reports whether adding the part could wait for memory.
func (a *assembly) mayWait(part *frames.Part) bool { return part.Size > headSize }

func blocksFor(size int) int { return (max(size-headSize, 0) + blockSize - 1) / blockSize }

// add appends a part, waiting for memory if it must.
func (a *assembly) add(part *frames.Part, stranger bool) error {
	b := a.session.proxy.budget
	if a.head == nil {
		a.start(b, stranger)
	}
	h, data := a.head, part.Payload
	size := h.size + len(data)
	if n := blocksFor(size) - blocksFor(h.size); n > 0 && !b.take(a.session.ctx, &h.claim, n, blocksFor(int(part.Size))) {
		return &ending{statusTryAgainLater, "no memory for this message now", TooBig}
	}
	for len(data) > 0 {
		last := &h.pieces[len(h.pieces)-1]
		n := min(len(data), cap(*last)-len(*last))
		*last, data = append(*last, data[:n]...), data[n:]
		if len(data) > 0 {
			next, ok := b.blocks.Get().(*block)
			if !ok {
				next = new(block)
			}
			h.pieces = append(h.pieces, next[:0])
		}
	}
	h.mu.Lock()
	h.size = size
	h.mu.Unlock()
	return nil
}

func (a *assembly) start(b *budget, stranger bool) {
	period := min(patience, a.session.proxy.cfg.Limits.Stall)
	h, ok := b.heads.Get().(*head)
	if !ok {
		h = new(head)
	}
	a.head, h.pieces = h, append(h.pieces, h.bytes[:0])
	h.mu.Lock()
	defer h.mu.Unlock()
	h.claim.stranger = stranger
	h.watched, h.size, h.lastSize, h.excused, h.misses, h.stalled = a.session, 0, 0, false, 0, 0
	if h.timer == nil {
		h.timer = time.AfterFunc(period, func() { h.check(period) })
	} else {
		h.timer.Reset(period)
	}
}

// check ends the session of a message that comes too slowly.
func (h *head) check(period time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := h.watched
	if s == nil {
		return
	}
	waiting, inTheWay, inLane := s.proxy.budget.standing(&h.claim)
	grown, excused := h.size-h.lastSize, h.excused || waiting
	h.lastSize, h.excused = h.size, waiting
	if h.stalled += period; grown > 0 || excused {
		h.stalled = 0
	}
	if h.misses++; !inTheWay || grown >= minGrowth || excused {
		h.misses = 0
	}
	switch {
	case h.misses > maxMisses || h.misses > 0 && inLane:
		s.evict(&ending{statusTryAgainLater, "message too slow while others wait for memory", TimedOut})
	case h.stalled >= s.proxy.cfg.Limits.Stall:
		s.evict(&ending{ws.StatusPolicyViolation, "message stalled", TimedOut})
	default:
		h.timer.Reset(period)
	}
}

// message returns what has been added.
func (a *assembly) message() frames.Message { return a.head.pieces }

// finish returns the whole message and stops the clock.
func (a *assembly) finish() frames.Message {
	h := a.head
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.watched != nil {
		h.watched, h.spent = nil, !h.timer.Stop()
	}
	return h.pieces
}

// reset gives back the memory of the current message, if there is one.
func (a *assembly) reset() {
	a.single[0] = nil
	if a.head != nil {
		a.release()
	}
}

func (a *assembly) release() {
	b, h := a.session.proxy.budget, a.head
	for _, piece := range a.finish()[1:] {
		b.blocks.Put((*block)(piece[:blockSize]))
	}
	if h.claim.declared > 0 { // which only this goroutine writes
		b.release(&h.claim)
	}
	clear(h.pieces)
	h.pieces, a.head = h.pieces[:0], nil
	if !h.spent {
		b.heads.Put(h)
	}
}
