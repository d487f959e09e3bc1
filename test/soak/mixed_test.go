//go:build linux

package soak

import (
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gobwas/ws"
)

// A fate is what becomes of a request.
type fate int

const (
	unknown fate = iota
	forwarded
	refused
)

type sent struct {
	arrival
	answerSize int
	due, seen  fate // due is unknown for the method that reloads switch on and off
}

// A run is one phase of mixed traffic.
type run struct {
	*rig
	faults   bool
	left     atomic.Int64 // requests
	epoch    atomic.Int64 // odd while the gateway is down
	vanished atomic.Int64

	mu     sync.Mutex
	stores map[string][]*sent // by connection
}

func TestMixedTraffic(t *testing.T) {
	binary := build(t)
	// Without faults every request has an answer, so the metrics must agree exactly.
	for name, secure := range map[string]bool{"shared token": false, "keys and TLS": true} {
		t.Run(name+", reloads", func(t *testing.T) { mix(t, newRig(t, binary, secure), sized(2000, 100_000), false) })
		t.Run(name+", restarts and vanishing clients",
			func(t *testing.T) { mix(t, newRig(t, binary, secure), sized(6000, 1_000_000), true) })
	}
}

func mix(t *testing.T, sidecar *rig, requests int, faults bool) {
	r := &run{rig: sidecar, faults: faults, stores: map[string][]*sent{}}
	rules := []string{"[config.*]", "[config.*, toggled]"}
	r.left.Store(int64(requests))
	var clients sync.WaitGroup
	workers := sized(20, 200)
	for worker := range workers {
		random := rand.New(rand.NewPCG(*seed, uint64(worker)))
		clients.Go(func() {
			for n := 0; r.left.Load() > 0 && !t.Failed(); n++ {
				if name := fmt.Sprintf("/%d/%d", worker, n); r.keys != nil && worker%4 == 0 {
					r.converseBound(random)
				} else {
					r.converse([]string{"plain", "filtered"}[worker%2], name, random)
				}
			}
		})
	}
	for step, steps := 1, sized(20, 200); step < steps && !t.Failed(); step++ {
		eventually(t, "progress", func() bool { return t.Failed() || r.left.Load() <= int64(requests-requests*step/steps) })
		r.writePolicy(strings.Replace(string(must(os.ReadFile(r.policy))), rules[1-step%2], rules[step%2], 1))
		r.reload()
		if r.keys != nil && step%10 == 1 {
			r.cycleKey()
		}
		if faults && step%10 == 5 {
			r.epoch.Add(1)
			r.gateway.stop()
			time.Sleep(20 * time.Millisecond)
			r.gateway.start()
			r.epoch.Add(1)
		}
	}
	clients.Wait()
	r.expectRest(workers)
	r.audit()
}

// converse runs one connection. Only a gateway restart may end it against its will.
func (r *run) converse(key, path string, random *rand.Rand) {
	epoch := r.epoch.Load()
	var db []*sent
	c, err := r.connect(key, path)
	if err == nil {
		defer c.Close()
	}
	for err == nil && r.left.Load() > 0 {
		first := len(db)
		frames, pings := []byte(nil), 0
		for range 1 + random.IntN(20) {
			s, text := randomRequest(len(db), random)
			db, frames = append(db, s), fragment(frames, s.binary, text, &pings, random)
		}
		r.left.Add(int64(first - len(db)))
		if r.faults && random.IntN(50) == 0 {
			r.vanished.Add(1)
			_ = c.tcp.SetLinger(random.IntN(2) - 1) // a reset, or an orderly end
			_ = c.write(frames[:random.IntN(len(frames))])
			break
		}
		written, cut := make(chan struct{}), random.IntN(len(frames))
		go func() {
			defer close(written)
			_, _ = c.write(frames[:cut]), c.write(frames[cut:]) // a failure shows in what is read
		}()
		if err = r.collect(c, db, len(db)-first, pings); err != nil {
			c.Close()
		}
		<-written
	}
	r.explain(path, epoch, err)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stores[path] = db
}

// explain fails unless a restart since epoch accounts for err.
func (r *run) explain(name string, epoch int64, err error) {
	if restarted := epoch%2 == 1 || epoch != r.epoch.Load(); err != nil &&
		(!restarted || errors.Is(err, errGarbled) || errors.Is(err, os.ErrDeadlineExceeded)) {
		r.tb.Errorf("%s: %v", name, err)
	}
}

func randomRequest(number int, random *rand.Rand) (*sent, []byte) {
	size := func() int {
		if random.IntN(200) == 0 {
			return random.IntN(200_000)
		}
		return random.IntN(400)
	}
	kinds := []struct {
		method string
		due    fate
	}{
		{
			"health",
			forwarded,
		},
		{"chat.send", forwarded},
		{`st\u0061tus`, forwarded},
		{"plugin.run", forwarded},
		{"toggled", unknown},
		{"config.set", refused},
		{`\u0063onfig.get`, refused},
		{`health","method":"config.set`, refused},
	}
	kind := kinds[random.IntN(len(kinds))]
	s := &sent{answerSize: size(), due: kind.due}
	text := request(number, kind.method, size(), s.answerSize)
	s.arrival = arrival{number, random.IntN(4) == 0, crc32.ChecksumIEEE(text)}
	return s, text
}

// fragment appends a message cut anywhere, with pings between its frames.
func fragment(frames []byte, binary bool, text []byte, pings *int, random *rand.Rand) []byte {
	op := ws.OpText
	if binary {
		op = ws.OpBinary
	}
	for ; random.IntN(3) == 0; op = ws.OpContinuation {
		n := random.IntN(len(text) + 1)
		frames, text = append(frames, frame(op, false, text[:n])...), text[n:]
		if random.IntN(5) == 0 {
			frames, *pings = append(frames, frame(ws.OpPing, true, []byte("ping"))...), *pings+1
		}
	}
	return append(frames, frame(op, true, text)...)
}

// collect reads answers and pongs, and enters the answers in the book.
func (r *run) collect(c *client, db []*sent, answers, pongs int) error {
	for answers > 0 || pongs > 0 {
		a, err := c.next()
		if err != nil {
			return err
		}
		if a == nil {
			pongs--
			continue
		}
		var number int
		must(fmt.Sscanf(a.ID, "%d:", &number))
		s, got := db[number], refused
		if a.OK {
			got = forwarded
		}
		if s.seen != unknown || s.due != unknown && s.due != got ||
			a.OK && string(a.Payload) != `"`+filler(s.answerSize)+`"` {
			r.tb.Errorf("request %+v got a second, wrong or altered answer", *s)
		}
		s.seen, answers = got, answers-1
	}
	return nil
}

// audit holds the clients' books against the gateway's, and both against the metrics.
func (r *run) audit() {
	r.gateway.mu.Lock()
	defer r.gateway.mu.Unlock()
	var total, arrived, refusals, open int // open: cut off with no trace at either end
	for path, db := range r.stores {
		arrivals := r.gateway.arrivals[path]
		total, arrived = total+len(db), arrived+len(arrivals)
		for _, s := range db {
			switch {
			case len(arrivals) > 0 && arrivals[0] == s.arrival && s.due != refused && s.seen != refused:
				arrivals = arrivals[1:]
			case s.seen == forwarded || s.due == forwarded && len(arrivals) > 0:
				r.tb.Fatalf("%s: request %+v was lost, altered or overtaken by %+v", path, *s, arrivals[:min(1, len(arrivals))])
			case s.seen == refused:
				refusals++
			default:
				open++
			}
		}
		if len(arrivals) > 0 {
			r.tb.Fatalf("%s: the gateway got %+v, which was refused, doubled or never sent", path, arrivals[0])
		}
	}
	m := r.metrics()
	count := func(decision string) float64 { // without the keys that keep no books
		return m.Sum("methodgate_requests_total", decision) - m.Sum("methodgate_key_requests_total", decision, `key="bound"`) - m.Sum(
			"methodgate_key_requests_total",
			decision,
			`key="guest"`,
		)
	}
	if r.gateway.leaks > 0 {
		r.tb.Errorf("%d requests of the bound key reached the gateway for another agent", r.gateway.leaks)
	}
	allowed := int(count(`decision="allow"`))
	denied := int(count(`decision="deny"`) + m.Sum("methodgate_invalid_frames_total"))
	r.tb.Logf(
		"%d requests on %d connections, with %.0f reloads, %d restarts and %d clients vanishing: %d arrived (counted %d), %d were refused (counted %d), %d were cut off",
		total,
		len(r.stores),
		m.Sum("methodgate_reloads_total"),
		r.epoch.Load()/2,
		r.vanished.Load(),
		arrived,
		allowed,
		refusals,
		denied,
		open,
	)
	if allowed < arrived || denied < refusals || allowed+denied > total || open > 0 && !r.faults {
		r.tb.Error("the metrics disagree with the count")
	}
}
