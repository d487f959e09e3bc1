// Package memory bounds the memory of the messages that are being assembled.
package memory

import (
	"slices"
	"sync"
	"time"
)

// A Pool hands out memory in blocks. It is safe for concurrent use.
//
// Most of it is shared, and granted as bytes arrive. Grants alone could
// deadlock, with every message holding a part and needing more. So the rest is
// a reserve, as large as the largest message, that takes one waiting message at
// a time to its end. Without it, the soak's 200 messages of 24 MiB never finish.
type Pool struct {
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

// Anonymous is the account of all who have not authenticated. They never wait, and
// get only a small share. A key's account is its name, which is printable.
const Anonymous = "\x00anonymous"

// A claim is one message's part of the pool. The pool's lock guards it.
type claim struct {
	account  string
	blocks   int // held
	asking   int // blocks, while in the queue
	declared int // blocks that the message has said it will need
	granted  chan struct{}
}

// New returns a pool of total bytes, for messages of up to largest bytes. One
// that stands still for as long as stall is evicted.
func New(total, largest int, stall time.Duration) *Pool {
	return &Pool{largest: largest, shared: (total - largest) / blockSize, stall: stall, held: map[string]int{}}
}

// Largest returns the size of the largest message that can be assembled.
func (p *Pool) Largest() int { return p.largest }

// take adds n blocks to need, and waits for them if it must, or until done.
func (p *Pool) take(done <-chan struct{}, need *claim, n, declared int) bool {
	p.mu.Lock()
	need.asking = n
	need.declared = declared
	if ok := p.grant(need); ok || need.account == Anonymous {
		need.asking = 0
		p.mu.Unlock()
		return ok
	}
	granted := make(chan struct{})
	need.granted = granted
	p.queue = append(p.queue, need)
	p.serve()
	p.mu.Unlock()
	select {
	case <-granted:
		return true
	case <-done:
		return false
	}
}

// grant gives need what it asks for, if there is room.
func (p *Pool) grant(need *claim) bool {
	if need != p.reserved {
		// A message leaves room behind it in proportion to its size, so that a crowd
		// of large ones does not hold up a small one. An account that has half leaves
		// more, which only others can take.
		room := min(4*need.declared, p.shared/4)
		held := p.held[need.account] + need.asking
		if need.account != "" && held > p.shared/2 {
			room += p.shared / 8
		}
		const oneConnect = 2 // blocks
		if p.used+need.asking+room > p.shared || need.account == Anonymous && held > max(p.shared/8, oneConnect) {
			return false
		}
		p.charge(need, need.asking)
	}
	need.blocks += need.asking
	need.asking = 0
	return true
}

func (p *Pool) charge(c *claim, blocks int) {
	p.used += blocks
	p.held[c.account] += blocks
	if p.held[c.account] == 0 {
		delete(p.held, c.account)
	}
}

// serve gives a free reserve to the longest waiter of the account that holds
// least, and room to whoever now fits.
func (p *Pool) serve() {
	if p.reserved == nil && len(p.queue) > 0 {
		p.reserved = slices.MinFunc(p.queue, func(x, y *claim) int { return p.held[x.account] - p.held[y.account] })
		p.charge(p.reserved, -p.reserved.blocks)
	}
	p.queue = slices.DeleteFunc(p.queue, func(c *claim) bool {
		ok := p.grant(c)
		if ok {
			close(c.granted)
		}
		return ok
	})
}

// release takes back all that need holds or waits for.
func (p *Pool) release(need *claim) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if need.asking > 0 {
		p.queue = slices.DeleteFunc(p.queue, func(q *claim) bool { return q == need })
	}
	if p.reserved == need {
		p.reserved = nil
	} else {
		p.charge(need, -need.blocks)
	}
	*need = claim{}
	p.serve()
}

// status reports whether c is waiting, whether it holds what others wait for,
// and whether that is the reserve.
func (p *Pool) status(c *claim) (waiting, blocking, reserved bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return c.asking > 0, c.blocks > 0 && len(p.queue) > 0, c == p.reserved
}

// InUse returns the bytes that messages hold.
func (p *Pool) InUse() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	blocks := p.used
	if p.reserved != nil {
		blocks += p.reserved.blocks
	}
	return blocks * blockSize
}
