//go:build linux

package soak

import (
	"bytes"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/gobwas/ws"
)

// A crowd is a number of clients that all misbehave in one way.
type crowd struct {
	name   string
	size   int
	member func(r *rig, done <-chan struct{}) error
}

func crowds() []crowd {
	huge := frame(ws.OpText, true, request(0, "chat.send", sized(8, 24)<<20, 0))
	greedy := bytes.Repeat(frame(ws.OpText, true, request(0, "health", 0, 1<<20)), 12)
	refusable := bytes.Repeat(
		append(bytes.Repeat(frame(ws.OpText, true, []byte("x")), 999), frame(ws.OpText, true, request(0, "health", 0, 0))...),
		100,
	)
	return []crowd{
		{"huge messages at once", sized(12, 200), func(r *rig, _ <-chan struct{}) error {
			c, err := r.connect("plain", "")
			if err != nil {
				return err
			}
			defer c.Close()
			return c.call(huge)
		}},
		{"dripping bytes", sized(10, 200), drip(frame(ws.OpBinary, true, make([]byte, 1<<20))[:100<<10], []byte{0})},
		{"stopping near the end of a huge message", sized(2, 8), drip(huge[:len(huge)-1000], nil)},
		{
			"empty fragments",
			sized(10, 200),
			drip(frame(ws.OpText, false, make([]byte, 100<<10)), bytes.Repeat(frame(ws.OpContinuation, false, nil), 100)),
		},
		{"never reading answers", sized(5, 200), drip(greedy, nil)},
		{"never reading a filtered key's answers", sized(2, 50), dripAs("filtered", greedy, nil)},
		{
			"never reading a bound key's answers",
			sized(2, 50),
			dripAs("bound", bytes.Repeat(history(0, "shop", 1<<20), 12), nil),
		},
		{"never reading refusals", sized(2, 20), drip(refusable, nil)},
		{"never ending connect", sized(50, 1000), func(r *rig, done <-chan struct{}) error {
			if c, err := r.upgrade(strangers); err == nil { // it may get no slot
				return c.linger(frame(ws.OpText, false, make([]byte, 60<<10)), nil, done)
			}
			return nil
		}},
		{"never ending the upgrade", sized(50, 1000), func(r *rig, done <-chan struct{}) error {
			c, err := r.dial(strangers)
			if err != nil {
				return err
			}
			return c.linger(fmt.Appendf(nil, "GET / HTTP/1.1\r\nCookie: %020000d", 0), nil, done)
		}},
	}
}

// drip sends start, and then drop ten times a second, and reads nothing.
func drip(start, drop []byte) func(*rig, <-chan struct{}) error { return dripAs("plain", start, drop) }

func dripAs(key string, start, drop []byte) func(*rig, <-chan struct{}) error {
	return func(r *rig, done <-chan struct{}) error {
		c, err := r.connect(key, key)
		if err != nil {
			return err
		}
		return c.linger(start, drop, done)
	}
}

// linger keeps a connection until done. The sidecar is free to drop it.
func (c *client) linger(start, drop []byte, done <-chan struct{}) error {
	go func() {
		for err := c.write(start); err == nil && drop != nil; err = c.write(drop) {
			time.Sleep(100 * time.Millisecond)
		}
	}()
	<-done
	return c.Close()
}

func TestOverload(t *testing.T) {
	binary, all := build(t), crowds()
	if *full {
		for _, c := range all {
			t.Run(c.name, func(t *testing.T) { overload(t, newRig(t, binary, true), c) })
		}
	}
	t.Run("all together, shared token", func(t *testing.T) { overload(t, newRig(t, binary, false), all...) })
	t.Run("all together, keys and TLS", func(t *testing.T) { overload(t, newRig(t, binary, true), all...) })
}

// overload has well-behaved clients call for as long as the crowds last. In the
// full run that is longer than any of the sidecar's timeouts.
func overload(t *testing.T, r *rig, crowds ...crowd) {
	done := make(chan struct{})
	var members, callers sync.WaitGroup
	clients := 0
	for _, crowd := range crowds {
		clients += crowd.size
		for range crowd.size {
			members.Go(func() {
				if err := crowd.member(r, done); err != nil && !t.Failed() {
					t.Errorf("%s: %v", crowd.name, err)
				}
			})
		}
	}
	end := time.Now().Add(time.Duration(sized(1, 35)) * time.Second)
	for _, size := range []int{256, 100 << 10, 1 << 20} {
		callers.Go(func() {
			frames, calls, longest := frame(ws.OpText, true, request(0, "health", size, size)), 0, time.Duration(0)
			for ; calls == 0 || time.Now().Before(end); calls++ {
				time.Sleep(50 * time.Millisecond)
				began := time.Now()
				c, err := r.connect("good", "")
				if err == nil {
					err = c.call(frames)
					c.Close()
				}
				if longest = max(longest, time.Since(began)); err != nil {
					t.Errorf("a well-behaved client with %d bytes: %v", size, err)
					return
				}
			}
			t.Logf("%d bytes: served %d times, at worst in %s", size, calls, longest.Round(time.Millisecond))
		})
	}
	callers.Wait()
	close(done)
	members.Wait()
	r.expectRest(clients)
}

// BenchmarkScale shows what ten times the message size or the connections costs.
func BenchmarkScale(b *testing.B) {
	binary := build(b)
	for _, c := range []struct{ conns, size int }{{1, 2400 << 10}, {1, 24000 << 10}, {200, 100 << 10}, {2000, 100 << 10}} {
		b.Run(fmt.Sprintf("%d×%dKiB", c.conns, c.size>>10), func(b *testing.B) {
			r, frames := newRig(b, binary, false), frame(ws.OpText, true, request(0, "health", c.size, 0))
			clients := make([]*client, c.conns)
			for i := range clients {
				clients[i] = must(r.connect("plain", ""))
				defer clients[i].Close()
			}
			before := must(r.process().Stat()).CPUTime()
			for b.Loop() {
				var wg sync.WaitGroup
				for _, c := range clients {
					wg.Go(func() { must(c, c.call(frames)) })
				}
				wg.Wait()
			}
			b.ReportMetric((must(r.process().Stat()).CPUTime()-before)*1e3/float64(b.N), "sidecar-cpu-ms/op")
			b.ReportMetric(r.peakMiB(), "peak-MiB")
		})
	}
}
