package admit

import (
	"context"
	"sync"
	"time"

	"methodgate/internal/authn"
)

// The gateway has one queue of 256 requests for all its clients, and refuses everybody once that is full.
// So a bound key's request needs one of its holder's slots. It keeps the slot until its first answer
// has been filtered, and the sidecar's own questions about it use the same slot.
const (
	maxRequestSlots = 16

	// maxSlotTime frees the slot of a request that is never answered.
	maxSlotTime = 30 * time.Second
	// startTime is how long a slot is kept when no answer will tell that the request has left the queue:
	// its client has gone, or it is answered only when a run ends.
	startTime = time.Second
)

// A slotOwner has slots of its own. A holder's requests to stop a run are apart, so that they wait for nothing else.
type slotOwner struct {
	holder authn.Holder
	stops  bool
}

// requestSlots has a semaphore for each owner who holds a slot or waits for one. It is safe for concurrent use.
type requestSlots struct {
	mu     sync.Mutex
	owners map[slotOwner]*semaphore
}

type semaphore struct {
	taken chan struct{} // senders that block are served in their order
	users int
}

func (r *requestSlots) join(owner slotOwner) *semaphore {
	r.mu.Lock()
	defer r.mu.Unlock()
	joined := r.owners[owner]
	if joined == nil {
		joined = &semaphore{taken: make(chan struct{}, maxRequestSlots)}
		r.owners[owner] = joined
	}
	joined.users++
	return joined
}

func (r *requestSlots) leave(owner slotOwner) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.owners[owner].users--
	if r.owners[owner].users == 0 {
		delete(r.owners, owner)
	}
}

// take waits for a slot until giveUp is closed, and then returns nil. If giveUp is nil, it does not wait.
func (r *requestSlots) take(client context.Context, owner slotOwner, giveUp <-chan struct{}) *requestSlot {
	joined := r.join(owner)
	if !joined.acquire(giveUp) {
		r.leave(owner)
		return nil
	}
	slot := &requestSlot{client: client}
	slot.free = sync.OnceFunc(func() {
		<-joined.taken
		r.leave(owner)
	})
	slot.timer = time.AfterFunc(maxSlotTime, slot.free)
	slot.stopWatching = context.AfterFunc(client, slot.releaseSoon)
	return slot
}

func (s *semaphore) acquire(giveUp <-chan struct{}) bool {
	select {
	case s.taken <- struct{}{}:
		return true
	default:
		if giveUp == nil {
			return false
		}
	}
	select {
	case s.taken <- struct{}{}:
		return true
	case <-giveUp:
		return false
	}
}

// A requestSlot is one that has been taken.
type requestSlot struct {
	client       context.Context
	free         func()
	timer        *time.Timer
	stopWatching func() bool // the client
}

func (s *requestSlot) releaseSoon() { s.timer.Reset(startTime) }

// release may be called again, and on nil. It leaves the slot to its timer if the client has gone.
func (s *requestSlot) release() {
	if s != nil && s.client.Err() == nil {
		s.stopWatching()
		s.timer.Stop()
		s.free()
	}
}
