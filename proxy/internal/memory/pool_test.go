package memory

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"methodgate/frames"
)

// An owner never waits for memory.
type owner struct{ evicted error }

func (o *owner) Evict(cause error) { o.evicted = cause }

func (o *owner) Done() <-chan struct{} {
	done := make(chan struct{})
	close(done)
	return done
}

func TestOneAccountLeavesRoomForOthers(t *testing.T) {
	p := New(128*blockSize, 64*blockSize, time.Hour)
	p.reserved = new(claim)
	fill := func(account string) (blocks int) {
		for p.grant(&claim{account: account, asking: 1, declared: 1}) {
			blocks++
		}
		return blocks
	}
	if greedy, other := fill("greedy"), fill("other"); greedy < 48 || other < 8 {
		t.Errorf("of 64 blocks, a lone account got %d and the next %d", greedy, other)
	}
	light := &claim{account: "light", asking: 64, granted: make(chan struct{})}
	p.reserved, p.queue = nil, []*claim{{account: "greedy", asking: 64, granted: make(chan struct{})}, light}
	if p.serve(); p.reserved != light {
		t.Error("the reserve went to the account that holds most")
	}
}

func TestSlowMessagesGiveWay(t *testing.T) {
	for _, c := range []struct {
		reserved, othersWait bool
		moves, checks        int
	}{{true, true, 1, 1}, {false, true, 1, 3}, {true, true, minProgress, 100}, {true, false, 1, 100}} {
		p, o := New(128*blockSize, 64*blockSize, time.Hour), new(owner)
		a := &Assembly{Pool: p, Owner: o}
		if _, err := a.Add(&frames.Part{Payload: make([]byte, 2*headSize), Size: 1 << 20}, ""); err != nil {
			t.Fatal(err)
		}
		if c.reserved {
			p.reserved = &a.head.claim
		}
		if c.othersWait {
			p.queue = []*claim{{asking: 1}}
		}
		checks := 0
		for ; o.evicted == nil && checks < 100; checks++ {
			a.Moved(c.moves)
			a.head.check()
		}
		if a.StopClock(); checks != c.checks {
			t.Errorf("%+v: evicted at check %d", c, checks)
		}
	}
}

// A patient owner waits for memory for as long as it takes.
type patient struct{ t *testing.T }

func (p patient) Evict(cause error)   { p.t.Error(cause) }
func (patient) Done() <-chan struct{} { return nil }

// TestThePoolDoesNotDeadlock has many messages each get a part and need more. Its clock
// moves only when all wait, so a busy machine evicts nobody, and a deadlock fails at once.
func TestThePoolDoesNotDeadlock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size, parts, senders = 1 << 20, 16, 24
		pool := New(2*size, size, time.Hour)
		var all sync.WaitGroup
		for range senders {
			all.Go(func() {
				assembly := &Assembly{Pool: pool, Owner: patient{t}}
				defer assembly.Reset()
				for i := range parts {
					time.Sleep(time.Millisecond)
					message, err := assembly.Add(&frames.Part{Payload: make([]byte, size/parts), Size: size, Last: i == parts-1}, "")
					if err != nil || i == parts-1 && message.Len() != size || pool.InUse() > 2*size {
						t.Errorf("got %d bytes and %v, with %d held", message.Len(), err, pool.InUse())
					}
				}
			})
		}
		done := make(chan struct{})
		go func() { all.Wait(); close(done) }()
		select {
		case <-done:
		case <-time.After(time.Minute):
			t.Fatal("the messages wait for each other")
		}
	})
}
