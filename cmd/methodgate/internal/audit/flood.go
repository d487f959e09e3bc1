package audit

import (
	"net/netip"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/proxy"
)

// In each window, refusals get a line of their own up to these numbers. The
// steps keep one loud client from hiding what the others do.
const (
	window     = 10 * time.Second
	perConn    = 100
	perAddress = 300
	perWindow  = 3000

	maxGroups = 256
)

// The same refusal on one connection gets a few lines, and then one with a count
// in each period, for as long as it goes on.
const (
	repeatLines  = 5
	repeatPeriod = time.Minute
	maxRepeats   = 4096
)

type sameRefusal struct {
	conn   uint64
	code   authz.Reason
	method string
}

type repeat struct {
	lines   int
	since   time.Time // the start of its period
	summary *line
}

// A group is the refusals that one summary line stands for.
type group struct {
	client   netip.Addr
	key      string
	kind     proxy.Kind
	decision proxy.Outcome
	code     authz.Reason
}

// A flood decides which refusals are written, and counts the others.
type flood struct {
	mu         sync.Mutex
	began      time.Time
	total      int // which also bounds the next two
	conns      map[uint64]int
	addresses  map[netip.Addr]int
	suppressed map[group]int
	repeats    map[sameRefusal]*repeat
}

func (f *flood) admit(e *proxy.Event, now time.Time) bool {
	c := e.Client
	f.mu.Lock()
	defer f.mu.Unlock()
	same := sameRefusal{c.Conn, e.Decision.Reason, string(e.Method[:min(len(e.Method), maxText)])}
	r := f.repeats[same]
	if r != nil && r.lines >= repeatLines {
		r.summary.Suppressed++
		return false
	}
	if now.Sub(f.began) >= window {
		f.began, f.total, f.conns, f.addresses = now, 0, map[uint64]int{}, map[netip.Addr]int{}
	}
	// Requests with no connection number share the address's allowance only.
	if (c.Conn == 0 || f.conns[c.Conn] < perConn) && f.addresses[c.Addr] < perAddress && f.total < perWindow {
		f.conns[c.Conn]++
		f.addresses[c.Addr]++
		f.total++
		if r == nil && c.Conn != 0 && len(f.repeats) < maxRepeats {
			r = &repeat{since: now, summary: newLine(e, now)}
			r.summary.ID, f.repeats[same] = "", r
		}
		if r != nil {
			r.lines++
		}
		return true
	}
	g := group{c.Addr, c.KeyName(), e.Kind, e.Outcome, e.Decision.Reason}
	if f.suppressed == nil {
		f.suppressed = map[group]int{}
	}
	if len(f.suppressed) >= maxGroups && f.suppressed[g] == 0 {
		g.client, g.key = netip.Addr{}, ""
	}
	f.suppressed[g]++
	return false
}

// summaries returns a line for each group that has been suppressed since the last
// call, and for each repeated refusal whose period is over.
func (f *flood) summaries(now time.Time) []*line {
	f.mu.Lock()
	defer f.mu.Unlock()
	var lines []*line
	for same, r := range f.repeats {
		switch {
		case now.Sub(r.since) < repeatPeriod:
		case r.summary.Suppressed == 0:
			delete(f.repeats, same)
		default:
			r.summary.Time = now.UTC()
			lines = append(lines, new(*r.summary))
			r.since, r.summary.Suppressed = now, 0
		}
	}
	for g, n := range f.suppressed {
		lines = append(lines, &line{Time: now.UTC(), Event: g.kind, Client: g.client, Key: g.key, Decision: g.decision, Code: g.code, Suppressed: n})
	}
	f.suppressed = nil
	return lines
}
