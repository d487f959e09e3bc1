package memory

import (
	"errors"
	"sync"
	"time"

	"methodgate/frames"
)

const (
	// A message starts in a head, which the pool does not count: a connect or
	// an ordinary request gets through however busy the sidecar is.
	//
	// It is not a whole page. With a frame's header before it, each block would
	// then land just past its own page offset in the kernel's buffer, and AMD's
	// Zen 3 makes such a copy several times slower.
	headSize  = 4000
	blockSize = 32 << 10

	// While others wait for memory, a message that holds some must move by
	// minProgress in every checkPeriod. Unless it has the reserve it blocks nobody
	// outright, and may fall short a few times.
	//
	// In the soak, a well-behaved 1 MiB call takes 5 s at worst. It takes 18 s if only
	// the reserve is checked, and 30 s with no check. If nobody may fall short, it is
	// itself evicted once other processes keep the machine busy.
	checkPeriod   = 2 * time.Second
	minProgress   = 1 << 20
	maxSlowChecks = 2
)

// Why a message is given up.
var (
	ErrNoMemory = errors.New("no memory for this message now")
	ErrTooSlow  = errors.New("message too slow while others wait for memory")
	ErrStalled  = errors.New("message stalled")
)

// An Owner is whoever assembles a message.
type Owner interface {
	Evict(cause error)     // must make it call Reset soon, and must not block
	Done() <-chan struct{} // ends a wait for memory
}

type block [blockSize]byte

// A head is the start of a message, and all that assembling it needs.
type head struct {
	pool   *Pool
	bytes  [headSize]byte
	pieces frames.Message // bytes, then blocks
	size   int
	claim  claim
	timer  *time.Timer
	late   bool // a check may still be on its way, so the head cannot be reused

	mu     sync.Mutex    // guards the rest, which the timer reads
	owner  Owner         // nil while the clock is stopped
	moved  int           // bytes in or out since the last check
	waited bool          // it was waiting for memory at the last check
	slow   int           // checks in a row at which it was blocking others and slow
	idle   time.Duration // since it last moved
}

// An Assembly gathers a message that arrives in more than one part. Blocks of
// one size mean that nothing is copied twice, no garbage is left, and memory
// follows the bytes received. It belongs to the goroutine that reads.
type Assembly struct {
	Pool  *Pool
	Owner Owner

	single [1][]byte
	head   *head // nil between messages
}

// Whole returns the part as a message if it is one, and otherwise nil.
func (a *Assembly) Whole(part *frames.Part) frames.Message {
	if !part.First || !part.Last {
		return nil
	}
	a.single[0] = part.Payload
	return a.single[:]
}

// MayWait reports whether adding the part could wait for memory.
func MayWait(part *frames.Part) bool { return part.Size > headSize }

func blocksFor(size int) int { return (max(size-headSize, 0) + blockSize - 1) / blockSize }

// Add appends a part, waiting for memory if it must, and returns the message
// once it is whole. The clock runs on until StopClock or Reset.
func (a *Assembly) Add(part *frames.Part, account string) (frames.Message, error) {
	if a.head == nil {
		a.start(account)
	}
	pool := a.Pool
	head := a.head
	data := part.Payload
	size := head.size + len(data)
	if n := blocksFor(size) - blocksFor(head.size); n > 0 &&
		!pool.take(a.Owner.Done(), &head.claim, n, blocksFor(int(part.Size))) {
		return nil, ErrNoMemory
	}
	for len(data) > 0 {
		last := &head.pieces[len(head.pieces)-1]
		n := min(len(data), cap(*last)-len(*last))
		*last = append(*last, data[:n]...)
		data = data[n:]
		if len(data) > 0 {
			next, ok := pool.blocks.Get().(*block)
			if !ok {
				next = new(block)
			}
			head.pieces = append(head.pieces, next[:0])
		}
	}
	head.size = size
	a.Moved(len(part.Payload))
	if !part.Last {
		return nil, nil
	}
	return head.pieces, nil
}

// Moved counts bytes of the message that have come in or gone out.
func (a *Assembly) Moved(bytes int) {
	if h := a.head; h != nil {
		h.mu.Lock()
		h.moved += bytes
		h.mu.Unlock()
	}
}

func (a *Assembly) start(account string) {
	h, ok := a.Pool.heads.Get().(*head)
	if !ok {
		h = &head{pool: a.Pool}
	}
	a.head = h
	h.pieces = append(h.pieces, h.bytes[:0])
	h.size = 0
	h.mu.Lock()
	defer h.mu.Unlock()
	h.claim.account = account
	h.owner = a.Owner
	h.moved = 0
	h.waited = false
	h.slow = 0
	h.idle = 0
	if h.timer == nil {
		h.timer = time.AfterFunc(h.period(), h.check)
	} else {
		h.timer.Reset(h.period())
	}
}

func (h *head) period() time.Duration { return min(checkPeriod, h.pool.stall) }

// check evicts a message that moves too slowly. A wait for memory is not its fault.
func (h *head) check() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.owner == nil {
		return
	}
	waiting, blocking, reserved := h.pool.status(&h.claim)
	moved := h.moved
	waited := h.waited || waiting
	h.moved = 0
	h.waited = waiting
	h.idle += h.period()
	if moved > 0 || waited {
		h.idle = 0
	}
	h.slow++
	if !blocking || moved >= minProgress || waited {
		h.slow = 0
	}
	switch {
	case h.slow > maxSlowChecks || h.slow > 0 && reserved:
		h.owner.Evict(ErrTooSlow)
	case h.idle >= h.pool.stall:
		h.owner.Evict(ErrStalled)
	default:
		h.timer.Reset(h.period())
	}
}

// StopClock is for a message whose further delay is not its owner's fault.
func (a *Assembly) StopClock() {
	if h := a.head; h != nil {
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.owner != nil {
			h.owner = nil
			h.late = !h.timer.Stop()
		}
	}
}

// Reset gives back the memory of the current message, if there is one.
func (a *Assembly) Reset() {
	a.single[0] = nil
	if a.head != nil {
		a.release()
	}
}

func (a *Assembly) release() {
	pool := a.Pool
	head := a.head
	a.StopClock()
	for _, piece := range head.pieces[1:] {
		pool.blocks.Put((*block)(piece[:blockSize]))
	}
	if head.claim.declared > 0 { // which only this goroutine writes
		pool.release(&head.claim)
	}
	clear(head.pieces)
	head.pieces = head.pieces[:0]
	a.head = nil
	if !head.late {
		pool.heads.Put(head)
	}
}
