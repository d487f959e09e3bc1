package audit

import (
	"net/netip"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/report"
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
	kind     report.Kind
	decision report.Outcome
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

func (f *flood) admit(event *report.Event, now time.Time) bool {
	client := event.Client
	f.mu.Lock()
	defer f.mu.Unlock()
	same := sameRefusal{
		conn:   client.Conn,
		code:   event.Decision.Reason,
		method: string(event.Method[:min(len(event.Method), maxText)]),
	}
	seen := f.repeats[same]
	if seen != nil && seen.lines >= repeatLines {
		seen.summary.Suppressed++
		return false
	}
	if now.Sub(f.began) >= window {
		f.began = now
		f.total = 0
		f.conns = map[uint64]int{}
		f.addresses = map[netip.Addr]int{}
	}
	// Requests with no connection number share the address's allowance only.
	if (client.Conn == 0 || f.conns[client.Conn] < perConn) && f.addresses[client.Addr] < perAddress && f.total < perWindow {
		f.conns[client.Conn]++
		f.addresses[client.Addr]++
		f.total++
		if seen == nil && client.Conn != 0 && len(f.repeats) < maxRepeats {
			seen = &repeat{since: now, summary: newLine(event, now)}
			seen.summary.ID = ""
			f.repeats[same] = seen
		}
		if seen != nil {
			seen.lines++
		}
		return true
	}
	g := group{
		client:   client.Addr,
		key:      client.KeyName(),
		kind:     event.Kind,
		decision: event.Outcome,
		code:     event.Decision.Reason,
	}
	if f.suppressed == nil {
		f.suppressed = map[group]int{}
	}
	if len(f.suppressed) >= maxGroups && f.suppressed[g] == 0 {
		g.client = netip.Addr{}
		g.key = ""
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
	for same, repeat := range f.repeats {
		switch {
		case now.Sub(repeat.since) < repeatPeriod:
		case repeat.summary.Suppressed == 0:
			delete(f.repeats, same)
		default:
			repeat.summary.Time = now.UTC()
			lines = append(lines, new(*repeat.summary))
			repeat.since = now
			repeat.summary.Suppressed = 0
		}
	}
	for group, n := range f.suppressed {
		lines = append(lines, &line{
			Time:       now.UTC(),
			Event:      group.kind,
			Client:     group.client,
			Key:        group.key,
			Decision:   group.decision,
			Code:       group.code,
			Suppressed: n,
		})
	}
	f.suppressed = nil
	return lines
}
