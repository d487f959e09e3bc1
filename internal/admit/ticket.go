package admit

import (
	"bytes"
	"context"
	"errors"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/usage"
)

// A Ticket is a request that waits for its turn.
type Ticket struct {
	gate    *Gate
	request Request
	grounds authz.Decision
	slot    *usage.Run // nil if it starts no run of a person's
	owner   slotOwner

	// detached says that it has its own copy of the request, so that the client's later ones can be read.
	detached bool

	sessionKey, runID string // of its run, if it starts one, as the gateway would know them
	stoppedWaiting    bool   // as in its first plan

	client context.Context
	ctx    context.Context // ends with the client, or with a refusal as its cause
	cancel context.CancelCauseFunc
	after  [2]<-chan struct{} // closed once the requests before it have gone on; may be nil
	done   chan struct{}
}

func isPending(done <-chan struct{}) bool {
	select {
	case <-done:
		return false
	default:
		return done != nil
	}
}

// queue gives the request a slot and returns nil, or else returns its ticket.
//
// A connection's requests keep their order, with two exceptions. A run that waits for other runs to
// end holds up only later runs. A request to stop a run overtakes all, and is never detached.
func (g *Gate) queue(ctx context.Context, request *Request, decision *Decision) *Ticket {
	plan := decision.Plan
	owner := slotOwner{holder: request.Caller.Holder(), stops: plan.stops()}
	connection := request.Connection
	if connection == nil || owner.stops {
		connection = &Connection{} // which has no earlier requests
	}
	waitsForRuns := plan.Run.slot != nil && (plan.Run.slot.Waits() || isPending(connection.lastRun))
	if !waitsForRuns && !isPending(connection.lastCall) {
		plan.Run.request = g.slots.take(ctx, owner, nil)
		if plan.Run.request != nil {
			return nil
		}
	}

	ticket := &Ticket{gate: g, request: *request, grounds: decision.Grounds, slot: plan.Run.slot, owner: owner, client: ctx}
	ticket.ctx, ticket.cancel = context.WithCancelCause(ctx)
	ticket.done = make(chan struct{})
	ticket.stoppedWaiting = plan.StoppedWaiting
	if plan.demand != nil {
		ticket.sessionKey, ticket.runID = plan.demand.SessionKey, plan.demand.RunID
	} else if plan.Method != nil && plan.Runs && !owner.stops {
		ticket.sessionKey, ticket.runID = plan.Turn().SessionKey, plan.Turn().RunID
	}
	ticket.after[0] = connection.lastCall
	if waitsForRuns {
		ticket.after[1] = connection.lastRun
		connection.lastRun = ticket.done
	} else {
		connection.lastCall = ticket.done
	}
	g.tickets.add(ticket)
	if connection == request.Connection && g.tickets.reserve(owner.holder, ticketBytes+request.Size) {
		ticket.request = request.copy()
		ticket.detached = true
	}
	if g.Stopping() { // Stop may have missed it
		ticket.cancel(stopping())
	}
	return ticket
}

// copy returns a request that is independent of the message's memory, and of the goroutine that reads the client.
func (r *Request) copy() Request {
	copied := *r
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
// judged again, whole, under the policy that is then in force. [Ticket.Done] must follow.
func (t *Ticket) Wait() Decision {
	gate := t.gate
	defer t.cancel(nil)
	defer gate.tickets.remove(t)
	decision := Decision{Grounds: t.grounds}
	slot, refused := t.awaitTurn()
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
		decision.Plan.Run = Run{slot: t.slot, request: slot}
		decision.Plan.StoppedWaiting = t.stoppedWaiting
		t.slot.MoveTo(decision.Plan.sessionKey()) // a new session has got another random name
		if !gate.checkBudget(request, &decision) {
			gate.consultGateway(t.ctx, request, &decision)
		}
	}
	// The ticket may have been cancelled while the gateway was asked, and its cause says more than that failure.
	decision.refuseIf(t.cause())
	if decision.Action == Refuse {
		t.slot.Withdraw()
		slot.release()
	}
	if decision.Action == Refuse && decision.Plan != nil {
		decision.Plan.Run.Withdraw()
	}
	gate.record(request, &decision)
	return decision
}

// Event returns the record of the request.
func (t *Ticket) Event() *report.Event { return t.request.Event }

func (t *Ticket) waitInPlace() Decision {
	defer t.Done()
	return t.Wait()
}

// Done says that the request has been sent or answered, and lets the connection's next one go on.
func (t *Ticket) Done() {
	for _, earlier := range t.after {
		if earlier != nil {
			<-earlier
		}
	}
	close(t.done)
	if t.detached {
		t.gate.tickets.release(t.owner.holder, ticketBytes+t.request.Size)
	}
}

// awaitTurn waits for the run's slot, for the requests before it, and then for the request's own slot.
func (t *Ticket) awaitTurn() (*requestSlot, *refusal.Refusal) {
	if refused := t.awaitRunSlot(); refused != nil {
		return nil, refused
	}
	for _, earlier := range t.after {
		if earlier == nil {
			continue
		}
		select {
		case <-earlier:
		case <-t.ctx.Done():
			return nil, t.cause()
		}
	}
	slot := t.gate.slots.take(t.client, t.owner, t.ctx.Done())
	return slot, t.cause()
}

func (t *Ticket) awaitRunSlot() *refusal.Refusal {
	if t.slot == nil {
		return nil
	}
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
	return t.slot.Refusal()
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
