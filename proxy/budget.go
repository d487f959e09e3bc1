package proxy

import (
	"context"
	"slices"
	"sync"
)

// A budget bounds the memory of all messages being assembled, in blocks.
//
// Most of it is shared, and granted as bytes arrive. Grants alone could
// deadlock, with every message holding a part and needing more. So the rest is
// a lane, as large as the largest message, that takes one waiting message at a
// time to its end.
type budget struct {
	largest int // bytes in one message
	shared  int // blocks

	blocks, heads sync.Pool

	mu        sync.Mutex
	used      int // of shared
	strangers int // of used
	lane      *claim
	queue     []*claim
}

// A claim is one message's part of the budget. The budget's lock guards it.
type claim struct {
	stranger bool
	blocks   int // held
	asking   int // blocks, while in the queue
	declared int // blocks that the message has said it will need
	granted  chan struct{}
}

func newBudget(l Limits) *budget {
	// The gateway's messages are held too, and are not the owner's to shrink.
	largest := max(l.MessageBytes, min(DefaultMessageBytes, l.BufferBytes/2))
	return &budget{largest: largest, shared: (l.BufferBytes - largest) / blockSize}
}

// take adds n blocks to c, and waits for them if it must. A stranger, who has
// not finished the handshake, never waits and gets only a small share.
func (b *budget) take(ctx context.Context, c *claim, n, declared int) bool {
	b.mu.Lock()
	c.asking, c.declared = n, declared
	if ok := b.grant(c); ok || c.stranger {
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
	case <-ctx.Done():
		return false
	}
}

// grant gives c what it asks for, if there is room.
func (b *budget) grant(c *claim) bool {
	if c != b.lane {
		// A message leaves room behind it in proportion to its size, so that a
		// crowd of large ones does not hold up a small one.
		reserve := min(4*c.declared, b.shared/4)
		if b.used+c.asking+reserve > b.shared || c.stranger && b.strangers+c.asking > max(b.shared/8, strangerMessageBytes/blockSize) {
			return false
		}
		b.charge(c, c.asking)
	}
	c.blocks, c.asking = c.blocks+c.asking, 0
	return true
}

func (b *budget) charge(c *claim, blocks int) {
	b.used += blocks
	if c.stranger {
		b.strangers += blocks
	}
}

// serve gives a free lane to the longest waiter, and room to whoever now fits.
func (b *budget) serve() {
	if b.lane == nil && len(b.queue) > 0 {
		b.lane = b.queue[0]
		b.charge(b.lane, -b.lane.blocks)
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
func (b *budget) release(c *claim) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if c.asking > 0 {
		b.queue = slices.DeleteFunc(b.queue, func(q *claim) bool { return q == c })
	}
	if b.lane == c {
		b.lane = nil
	} else {
		b.charge(c, -c.blocks)
	}
	*c = claim{}
	b.serve()
}

// standing reports whether c is waiting, whether it holds what others wait for,
// and whether that is the lane.
func (b *budget) standing(c *claim) (waiting, inTheWay, inLane bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return c.asking > 0, c.blocks > 0 && len(b.queue) > 0, c == b.lane
}

// inUse returns the bytes that messages hold.
func (b *budget) inUse() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	blocks := b.used
	if b.lane != nil {
		blocks += b.lane.blocks
	}
	return blocks * blockSize
}
