// Package admit is the gate: one [Request] goes in and one [Decision] comes out, for a method on the
// socket, and for a completion, a file or a token on HTTP. The steps have one order:
//
//  1. Does the policy allow it, with these params? Is it the caller's own agent and session?
//  2. Is there anything left of their budget?
//  3. Are they, and then their key, within the rate?
//  4. Is there a slot for one more run, and one more request, of theirs? It may wait, and then starts again at step 1.
//  5. Does the gateway say that the session and the agent's settings are fit for them?
//  6. If it is about their jobs, the gate makes the call for them.
//
// The first step is [Evaluate], which needs no state. [Gate.Admit] adds the rest, and records the outcome.
// A refusal for a user's own fault comes before the key's rate is touched, and the rate comes before
// the gateway is asked anything. The package knows nothing of frames, and reads no HTTP.
package admit

import (
	"context"
	"sync/atomic"

	"methodgate/authz"
	"methodgate/internal/admit/agentcheck"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/jobs"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/internal/usage"
)

// Config is what a [Gate] needs.
type Config struct {
	Auth    *authn.Authority
	Gateway *upstream.Gateway
	Ledger  *usage.Ledger
	Agents  *agentcheck.Monitor
	Jobs    *jobs.API
	Report  *report.Reporter
	Observe bool // note what a budget would refuse, and let it through
}

// A Gate is safe for concurrent use.
type Gate struct {
	config   Config
	rates    *rates
	rows     *rowCache
	locks    sessionLocks
	slots    requestSlots
	tickets  tickets
	stopping atomic.Bool
}

// New returns a gate that is open.
func New(config Config) *Gate {
	return &Gate{
		config:  config,
		rates:   newRates(),
		rows:    newRowCache(),
		locks:   sessionLocks{held: map[string]int{}},
		slots:   requestSlots{owners: map[slotOwner]*semaphore{}},
		tickets: tickets{all: map[*Ticket]struct{}{}, bytes: map[authn.Holder]int{}},
	}
}

// Stop makes the gate refuse every new request, and those that wait.
func (g *Gate) Stop() {
	g.stopping.Store(true)
	g.tickets.cancel(stopping(), func(*Ticket) bool { return true })
}

// Stopping reports whether Stop has been called.
func (g *Gate) Stopping() bool { return g.stopping.Load() }

func stopping() *refusal.Refusal {
	return refusal.Postpone(report.Stopping, "methodgate is stopping").By("shutdown")
}

// Admit decides about a request, and records the outcome in its event. For a caller with no key it allocates nothing.
//
// A request on the socket that must wait gets the action [Wait], and is recorded by its ticket. It waits
// here instead if too much is waiting already, and so does one on HTTP.
func (g *Gate) Admit(ctx context.Context, request *Request) (decision Decision) {
	evaluate(request, &decision)
	switch {
	case decision.Action == Refuse:
		g.reconsider(request, &decision)
	case decision.Plan != nil:
		g.admitBound(ctx, request, &decision)
	case request.HTTP == nil || decision.Credentials == ExchangeKey || decision.Action == Answer:
		decision.refuseIf(g.CheckRate(request.Caller))
	default:
		g.observeCredentials(request, &decision)
	}
	if decision.Action != Wait {
		g.record(request, &decision)
	} else if !decision.Ticket.detached {
		request.Connection.flush()
		return decision.Ticket.waitInPlace()
	}
	return decision
}

// CheckRate takes one request from the caller's rates. It allocates nothing.
func (g *Gate) CheckRate(caller *authn.Caller) *refusal.Refusal {
	if g.Stopping() && caller.Who.Role != authz.Node { // a node's requests are answers in flight
		return stopping()
	}
	return g.rates.take(caller)
}

// admitBound takes a bound key's request through steps 2 to 5.
func (g *Gate) admitBound(ctx context.Context, request *Request, decision *Decision) {
	if request.Connection != nil && !request.Connection.HasRoom() {
		decision.refuseIf(refusal.Postpone(report.TooManyOpen, "too many requests await an answer").By(confine.Rule))
		return
	}
	if g.checkBudget(request, decision) || decision.refuseIf(g.CheckRate(request.Caller)) || decision.Action == Answer {
		return
	}
	plan := decision.Plan
	if plan.stops() {
		plan.StoppedWaiting = g.stopWaitingRuns(request.Caller, plan)
	}
	if plan.demand != nil {
		var refused *refusal.Refusal
		plan.Run.slot, refused = g.config.Ledger.Reserve(request.Current, *plan.demand, !g.config.Observe)
		if g.refuseUnlessObserving(decision, refused) {
			return
		}
	}
	if ticket := g.queue(ctx, request, decision); ticket != nil {
		*decision = Decision{Action: Wait, Ticket: ticket}
		return
	}
	g.consultGateway(ctx, request, decision)
}

// checkBudget reports whether it has refused the request.
func (g *Gate) checkBudget(request *Request, decision *Decision) (refused bool) {
	demand := decision.Plan.demand
	return demand != nil && g.refuseUnlessObserving(decision, g.config.Ledger.Check(request.Caller, *demand))
}
