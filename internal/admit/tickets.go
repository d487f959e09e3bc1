package admit

import (
	"strings"
	"sync"

	"methodgate/internal/authn"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// What detached tickets may hold. Beyond that, a client's next request is read only once this one has gone on.
const (
	ticketBytes      = 8 << 10 // besides the message: mostly its goroutine
	maxHoldersBytes  = 16 << 20
	maxDetachedBytes = 64 << 20
)

// tickets has those that wait. It is safe for concurrent use.
type tickets struct {
	mu       sync.Mutex
	all      map[*Ticket]struct{}
	bytes    map[authn.Holder]int
	allBytes int
}

func (t *tickets) add(ticket *Ticket) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.all[ticket] = struct{}{}
}

func (t *tickets) remove(ticket *Ticket) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.all, ticket)
}

// reserve reports whether there was room for a detached ticket of that size.
func (t *tickets) reserve(holder authn.Holder, bytes int) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.bytes[holder]+bytes > maxHoldersBytes || t.allBytes+bytes > maxDetachedBytes {
		return false
	}
	t.bytes[holder] += bytes
	t.allBytes += bytes
	return true
}

func (t *tickets) release(holder authn.Holder, bytes int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.allBytes -= bytes
	t.bytes[holder] -= bytes
	if t.bytes[holder] == 0 {
		delete(t.bytes, holder)
	}
}

// Waiting returns how many requests wait for their turn.
func (g *Gate) Waiting() int {
	g.tickets.mu.Lock()
	defer g.tickets.mu.Unlock()
	return len(g.tickets.all)
}

// cancel refuses the chosen tickets, and reports whether there were any.
func (t *tickets) cancel(refused *refusal.Refusal, chosen func(*Ticket) bool) (found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for ticket := range t.all {
		if chosen(ticket) {
			ticket.cancel(refused)
			found = true
		}
	}
	return found
}

// stopWaitingRuns refuses the runs that a request to stop would reach, if the gateway had them.
func (g *Gate) stopWaitingRuns(caller *authn.Caller, plan *Plan) bool {
	sessionKey := plan.sessionKey()
	runID := plan.Params.Get("runId").Text()
	stopped := refusal.New(refusal.Conflict, report.Stopped, "this run was stopped before it began").By("stop")
	return g.tickets.cancel(stopped, func(ticket *Ticket) bool {
		isOwn := ticket.owner.holder == caller.Holder() && ticket.sessionKey != ""
		return isOwn && strings.EqualFold(ticket.sessionKey, sessionKey) && (runID == "" || runID == ticket.runID)
	})
}
