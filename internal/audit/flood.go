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
}

func (f *flood) admit(e *proxy.Event, now time.Time) bool {
	c := e.Client
	f.mu.Lock()
	defer f.mu.Unlock()
	if now.Sub(f.began) >= window {
		f.began, f.total, f.conns, f.addresses = now, 0, map[uint64]int{}, map[netip.Addr]int{}
	}
	// Requests with no connection number share the address's allowance only.
	if (c.Conn == 0 || f.conns[c.Conn] < perConn) && f.addresses[c.Addr] < perAddress && f.total < perWindow {
		f.conns[c.Conn]++
		f.addresses[c.Addr]++
		f.total++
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

// summaries returns a line for each group that has been suppressed since the last call.
func (f *flood) summaries(now time.Time) []*line {
	f.mu.Lock()
	groups := f.suppressed
	f.suppressed = nil
	f.mu.Unlock()
	var lines []*line
	for g, n := range groups {
		lines = append(lines, &line{Time: now.UTC(), Event: g.kind, Client: g.client, Key: g.key, Decision: g.decision, Code: g.code, Suppressed: n})
	}
	return lines
}
