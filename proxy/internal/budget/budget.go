// Package budget bounds the memory of the messages that are being assembled.
package budget

import (
	"slices"
	"sync"
	"time"
)

// A Budget hands out memory in blocks. It is safe for concurrent use.
//
// Most of it is shared, and granted as bytes arrive. Grants alone could
// deadlock, with every message holding a part and needing more. So the rest is
// a reserve, as large as the largest message, that takes one waiting message at
// a time to its end. Without it, the soak's 200 messages of 24 MiB never finish.
type Budget struct {
	largest int // bytes in one message
	shared  int // blocks
	stall   time.Duration

	blocks, heads sync.Pool

	mu       sync.Mutex
	used     int            // of shared
	held     map[string]int // of used, by account
	reserved *claim         // the message that has the reserve
	queue    []*claim
}

// Strangers is the account of all who have not signed in. They never wait, and
// get only a small share. A key's account is its name, which has no space.
const Strangers = " strangers"

// A claim is one message's part of the budget. The budget's lock guards it.
type claim struct {
	account  string
	blocks   int // held
	asking   int // blocks, while in the queue
	declared int // blocks that the message has said it will need
	granted  chan struct{}
}

// New returns a budget of total bytes, for messages of up to largest bytes. One
// that stands still for as long as stall is evicted.
func New(total, largest int, stall time.Duration) *Budget {
	return &Budget{largest: largest, shared: (total - largest) / blockSize, stall: stall, held: map[string]int{}}
}

// Largest returns the size of the largest message that can be assembled.
func (b *Budget) Largest() int { return b.largest }

// take adds n blocks to c, and waits for them if it must, or until done.
func (b *Budget) take(done <-chan struct{}, c *claim, n, declared int) bool {
	b.mu.Lock()
	c.asking, c.declared = n, declared
	if ok := b.grant(c); ok || c.account == Strangers {
		c.asking = 0
		b.mu.Unlock()
		return ok
	}
	granted := make(chan struct{})
	c.granted = granted
	b.queue = append(b.queue, c)
	b.serve()
	b.mu.Unlock()
	select {
	case <-granted:
		return true
	case <-done:
		return false
	}
}

// grant gives c what it asks for, if there is room.
func (b *Budget) grant(c *claim) bool {
	if c != b.reserved {
		// A message leaves room behind it in proportion to its size, so that a crowd
		// of large ones does not hold up a small one. An account that has half leaves
		// more, which only others can take.
		room, held := min(4*c.declared, b.shared/4), b.held[c.account]+c.asking
		if c.account != "" && held > b.shared/2 {
			room += b.shared / 8
		}
		const oneConnect = 2 // blocks
		if b.used+c.asking+room > b.shared || c.account == Strangers && held > max(b.shared/8, oneConnect) {
			return false
		}
		b.charge(c, c.asking)
	}
	c.blocks, c.asking = c.blocks+c.asking, 0
	return true
}

func (b *Budget) charge(c *claim, blocks int) {
	b.used += blocks
	if b.held[c.account] += blocks; b.held[c.account] == 0 {
		delete(b.held, c.account)
	}
}

// serve gives a free reserve to the longest waiter of the account that holds
// least, and room to whoever now fits.
func (b *Budget) serve() {
	if b.reserved == nil && len(b.queue) > 0 {
		b.reserved = slices.MinFunc(b.queue, func(x, y *claim) int { return b.held[x.account] - b.held[y.account] })
		b.charge(b.reserved, -b.reserved.blocks)
	}
	b.queue = slices.DeleteFunc(b.queue, func(c *claim) bool {
		ok := b.grant(c)
		if ok {
			close(c.granted)
		}
		return ok
	})
}

// release takes back all that c holds or waits for.
func (b *Budget) release(c *claim) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if c.asking > 0 {
		b.queue = slices.DeleteFunc(b.queue, func(q *claim) bool { return q == c })
	}
	if b.reserved == c {
		b.reserved = nil
	} else {
		b.charge(c, -c.blocks)
	}
	*c = claim{}
	b.serve()
}

// status reports whether c is waiting, whether it holds what others wait for,
// and whether that is the reserve.
func (b *Budget) status(c *claim) (waiting, blocking, reserved bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return c.asking > 0, c.blocks > 0 && len(b.queue) > 0, c == b.reserved
}

// InUse returns the bytes that messages hold.
func (b *Budget) InUse() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	blocks := b.used
	if b.reserved != nil {
		blocks += b.reserved.blocks
	}
	return blocks * blockSize
}
