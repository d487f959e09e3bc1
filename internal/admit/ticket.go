package admit

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/usage"
)

// A Ticket is a request that waits for its turn. It has its own copy of all that it needs.
type Ticket struct {
	gate    *Gate
	request Request
	grounds authz.Decision
	slot    *usage.Run

	sessionKey, runID string // of its run, as the gateway would know them

	ctx    context.Context // ends with the client, or with a refusal as its cause
	cancel context.CancelCauseFunc
	after  <-chan struct{} // closed once the request before it has gone on; may be nil
	done   chan struct{}
}

// tickets has those that wait. It is safe for concurrent use.
type tickets struct {
	mu  sync.Mutex
	all map[*Ticket]struct{}
}

func (t *tickets) add(ticket *Ticket) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.all == nil {
		t.all = map[*Ticket]struct{}{}
	}
	t.all[ticket] = struct{}{}
}

func (t *tickets) remove(ticket *Ticket) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.all, ticket)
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
	if !caller.Confinement.IsPerson() {
		return false
	}
	sessionKey := plan.sessionKey()
	runID := plan.Params.Get("runId").Text()
	stopped := refusal.New(refusal.Conflict, report.Stopped, "this run was stopped before it began").By("stop")
	return g.tickets.cancel(stopped, func(ticket *Ticket) bool {
		return strings.EqualFold(ticket.sessionKey, sessionKey) && (runID == "" || runID == ticket.runID)
	})
}

func isPending(done <-chan struct{}) bool {
	select {
	case <-done:
		return false
	default:
		return done != nil
	}
}

// queue returns nil if the request need not wait. A run that has a slot must not overtake one that waits on the same connection.
func (g *Gate) queue(ctx context.Context, request *Request, decision *Decision) *Ticket {
	plan := decision.Plan
	slot := plan.Run.slot
	connection := request.Connection
	if slot == nil || !slot.Waits() && (connection == nil || !isPending(connection.lastRun)) {
		return nil
	}
	ticket := &Ticket{gate: g, request: request.detached(), grounds: decision.Grounds, slot: slot, done: make(chan struct{})}
	ticket.sessionKey = plan.demand.SessionKey
	ticket.runID = plan.demand.RunID
	ticket.ctx, ticket.cancel = context.WithCancelCause(ctx)
	if connection != nil {
		ticket.after = connection.lastRun
		connection.lastRun = ticket.done
	}
	g.tickets.add(ticket)
	if g.Stopping() { // Stop may have missed it
		ticket.cancel(stopping())
	}
	return ticket
}

// detached returns a copy that is independent of the message's memory, and of the goroutine that reads the client.
func (r *Request) detached() Request {
	copied := *r
	if r.HTTP != nil {
		return copied
	}
	params := rawjson.Value(bytes.Clone(r.Params()))
	copied.Params = func() rawjson.Value { return params }
	copied.Method = bytes.Clone(r.Method)
	copied.Connection = &Connection{KnowsRun: r.Connection.KnowsRun}
	copied.Event = new(*r.Event)
	copied.Event.Method = copied.Method
	copied.Event.ID = bytes.Clone(r.Event.ID)
	return copied
}

// Wait returns the decision once the request's turn has come, and records it. The request is
// judged again, whole, under the policy that is then in force. On the socket, [Ticket.Done] must follow.
func (t *Ticket) Wait() Decision {
	gate := t.gate
	defer t.cancel(nil)
	defer gate.tickets.remove(t)
	decision := Decision{Grounds: t.grounds}
	refused := t.awaitTurn()
	request := &t.request
	request.Caller = request.Current()
	again := Evaluate(request)
	switch {
	case refused != nil:
		decision.Plan = again.Plan
		decision.refuseIf(refused)
	case again.Action == Refuse:
		decision = again
	default:
		decision = again
		decision.Plan.Run.slot = t.slot
		t.slot.MoveTo(decision.Plan.sessionKey()) // a new session has got another random name
		if !gate.checkBudget(request, &decision) {
			gate.consultGateway(t.ctx, request, &decision)
		}
	}
	// The ticket may have been cancelled while the gateway was asked, and its cause says more than that failure.
	decision.refuseIf(t.cause())
	if decision.Action == Refuse {
		t.slot.Withdraw()
	}
	if decision.Action == Refuse && decision.Plan != nil {
		decision.Plan.Run.Withdraw()
	}
	gate.record(request, &decision)
	return decision
}

// Done says that the request has been sent or answered, and lets the connection's next one go on.
func (t *Ticket) Done() {
	if t.after != nil {
		<-t.after
	}
	close(t.done)
}

// awaitTurn waits for the run's slot, and for the request before it.
func (t *Ticket) awaitTurn() *refusal.Refusal {
	config := &t.gate.config
	for tick := time.Tick(time.Second); t.slot.Waits(); {
		if !config.Ledger.Connected() && config.Gateway.Ready(t.ctx) != nil { // or else the ledger is about to connect
			return refusal.New(refusal.BadGateway, report.GatewayDown, "the gateway is unavailable")
		}
		select {
		case <-t.slot.Decided():
		case <-tick:
		case <-t.ctx.Done():
			return t.cause()
		}
	}
	if refused := t.slot.Refusal(); refused != nil || t.after == nil {
		return refused
	}
	select {
	case <-t.after:
	case <-t.ctx.Done():
	}
	return t.cause()
}

// cause returns why the ticket was cancelled, or nil.
func (t *Ticket) cause() *refusal.Refusal {
	cause := context.Cause(t.ctx)
	if refused, ok := errors.AsType[*refusal.Refusal](cause); ok || cause == nil {
		return refused
	}
	if authn.ReasonFor(cause) != "" {
		return authn.Refusal(cause)
	}
	return refusal.Postpone(report.Abandoned, "the client left before its turn came")
}
