package usage

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/confine/people"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// Usage is known only after a call, so a budget can refuse only the next run. The limit on a
// person's runs in flight bounds how far they can overshoot. More wait their turn.
const (
	maxSlots    = 4
	longestWait = time.Minute

	maxWaiting         = 16       // of one person
	maxOwnWaitingBytes = 8 << 20  // likewise
	maxWaitingBytes    = 16 << 20 // of everybody, besides requests of up to smallRequest
	smallRequest       = 4 << 10

	maxFollowed = 64 // runs of a person with no budget; further runs are counted without a slot
)

// A Run holds one of a person's slots, or waits for one. Its methods may be called on nil, and again.
type Run struct {
	ledger   *Ledger
	person   people.Person
	caller   func() *authn.Caller // under the policy in force
	request  Request
	deadline time.Time     // for a slot
	decided  chan struct{} // closed once it has a slot, or a refusal

	// The ledger's lock guards these.
	refusal   *refusal.Refusal
	session   *session // nil until it has a slot
	id        string
	title     int64  // the tokens of one that it asks for
	model     string // empty if it runs its session's
	grantedAt time.Time
	answered  bool
	refused   bool // by the gateway
	ended     bool
	stopped   *refusal.Refusal
}

// Reserve gets a slot for a request that has passed [Ledger.Check], or queues it. The run is nil if it needs no slot.
// With mayWait false, a request that would have to wait is refused.
func (l *Ledger) Reserve(current func() *authn.Caller, request Request, mayWait bool) (*Run, *refusal.Refusal) {
	caller := current()
	if !caller.Who.Key.Personal() || request.SessionKey == "" {
		return nil, nil
	}
	rule := groupRule(caller) // before the lock, since a person may have a thousand groups
	l.mu.Lock()
	defer l.mu.Unlock()
	p := l.person(caller.Person)
	defer l.tidy(p)
	l.name(p, caller)
	p.rule = rule
	run := &Run{ledger: l, person: caller.Person, caller: current, request: request, id: request.RunID, decided: make(chan struct{})}
	l.running[p.id] = p
	if !caller.Budgeted() && (!l.connected || l.db == nil || p.slotsTaken() >= maxFollowed) {
		return nil, nil
	}
	obstacle := l.obstacle(p, caller)
	if !caller.Budgeted() || obstacle == nil && len(p.waiting) == 0 {
		l.grant(run)
		return run, nil
	}
	if !mayWait || !l.hasRoomToWait(p, request.Bytes) {
		return nil, cmp.Or(obstacle, tooManyRuns())
	}
	run.deadline = time.Now().Add(longestWait)
	p.waiting = append(p.waiting, run)
	l.waitingBytes += request.Bytes
	l.wakeReader()
	return run, nil
}

// name has a new name saved at once, before the run can cost anything. After a crash the gateway tells what was spent, but not by whom.
func (l *Ledger) name(p *person, caller *authn.Caller) {
	p.name = caller.User.Name
	if l.db == nil {
		return
	}
	l.db.Name(p.id.Key(), caller.Who.Key.Name)
	if isNew := l.db.Name(p.id, p.name); isNew && l.storeErr == nil {
		select {
		case l.saveNow <- struct{}{}:
		default:
		}
	}
}

// groupRule returns the match of the caller's rule, if that goes by a group.
func groupRule(caller *authn.Caller) authz.Match {
	if caller.User.Groups == nil {
		return ""
	}
	rule := caller.Who.Key.RuleFor(caller.User.ForRules())
	if rule == nil || rule.Match.Group() == "" {
		return ""
	}
	return rule.Match
}

// slotsTaken also counts the runs that the gateway reports: those from before a restart,
// through another replica, and of sub-agents.
func (p *person) slotsTaken() (taken int) {
	for _, s := range p.sessions {
		taken += max(len(s.runs), s.active)
	}
	return taken
}

// obstacle returns why a person's next run must wait, or nil.
func (l *Ledger) obstacle(p *person, caller *authn.Caller) *refusal.Refusal {
	key := caller.Who.Key
	if !l.caughtUp(p, key.Sessions == authz.PerUser && key.Budgets != nil) {
		return cannotCount("it is catching up with the gateway")
	}
	if p.slotsTaken() >= maxSlots {
		return tooManyRuns()
	}
	return nil
}

func tooManyRuns() *refusal.Refusal {
	message := fmt.Sprintf("you have %d runs in flight, which is the most under a budget; wait for one to end", maxSlots)
	return refusal.Throttle(report.TooManyRuns, message, time.Second).By(keyRule)
}

func (l *Ledger) hasRoomToWait(p *person, bytes int) bool {
	own := bytes
	for _, run := range p.waiting {
		own += run.request.Bytes
	}
	return len(p.waiting) < maxWaiting && own <= maxOwnWaitingBytes && (bytes <= smallRequest || l.waitingBytes+bytes <= maxWaitingBytes)
}

func (l *Ledger) grant(run *Run) {
	l.join(run)
	close(run.decided)
}

// join adds a run to its session.
func (l *Ledger) join(run *Run) {
	_, open := l.person(run.person).sessions[run.request.SessionKey]
	s := l.session(run.request.SessionKey, run.person)
	s.seen.whole = s.seen.whole || !open
	s.seen.prompt = max(s.seen.prompt, run.request.Prompt)
	s.runs = append(s.runs, run)
	run.session = s
	run.grantedAt = time.Now()
}

// promote decides about as many of a person's waiting runs as it can.
func (l *Ledger) promote(p *person) {
	for len(p.waiting) > 0 {
		run := p.waiting[0]
		if caller := run.caller(); caller.Budgeted() {
			refused := l.checkBudgets(caller)
			obstacle := l.obstacle(p, caller)
			if refused == nil && obstacle != nil && time.Now().Before(run.deadline) {
				return
			}
			if refused = cmp.Or(refused, obstacle); refused != nil {
				l.refuseWaiting(p, run, refused)
				continue
			}
		}
		l.dequeue(p, run)
		l.grant(run)
	}
	l.tidy(p)
}

func (l *Ledger) dequeue(p *person, run *Run) {
	p.waiting = slices.DeleteFunc(p.waiting, func(other *Run) bool { return other == run })
	l.waitingBytes -= run.request.Bytes
}

func (l *Ledger) refuseWaiting(p *person, run *Run, refused *refusal.Refusal) {
	l.dequeue(p, run)
	run.refusal = refused
	close(run.decided)
}

// Waits reports whether the run is still in the queue. That ends after a minute at the latest.
func (r *Run) Waits() bool {
	if r == nil {
		return false
	}
	select {
	case <-r.decided:
		return false
	default:
		return true
	}
}

// Decided is closed once the run has a slot, or a refusal.
func (r *Run) Decided() <-chan struct{} { return r.decided }

// Refusal returns why a run that has been decided has no slot, or nil.
func (r *Run) Refusal() *refusal.Refusal {
	r.ledger.mu.Lock()
	defer r.ledger.mu.Unlock()
	return r.refusal
}

// MoveTo says that a run which has a slot will be sent to another session than it was reserved for.
func (r *Run) MoveTo(sessionKey string) {
	r.update(func() {
		if sessionKey != r.session.key {
			r.session.runs = slices.DeleteFunc(r.session.runs, func(other *Run) bool { return other == r })
			r.request.SessionKey = sessionKey
			r.ledger.join(r)
		}
	})
}

func (r *Run) stopWaiting() {
	if r.Waits() {
		l := r.ledger
		p := l.person(r.person)
		l.refuseWaiting(p, r, cmp.Or(l.obstacle(p, r.caller()), tooManyRuns()))
		l.tidy(p)
	}
}

// update changes a run that has a slot.
func (r *Run) update(change func()) {
	if r == nil {
		return
	}
	r.ledger.mu.Lock()
	defer r.ledger.mu.Unlock()
	r.stopWaiting()
	if r.session != nil {
		change()
	}
}

// AsksForTitle says that the gateway will have a title made from words of the given [Size].
func (r *Run) AsksForTitle(source int64) {
	r.update(func() { r.title = titleTokens + min(source, maxTitleSource) })
}

// Uses says that the request itself names the run's model. The gateway keeps no record of that if the run is cut off.
func (r *Run) Uses(model string) {
	r.update(func() { r.model = model })
}

// Withdraw gives the slot back, or leaves the queue, for a run that was never sent.
func (r *Run) Withdraw() {
	r.update(func() {
		r.session.runs = slices.DeleteFunc(r.session.runs, func(other *Run) bool { return other == r })
		r.ledger.promote(r.session.person)
	})
}

// Answered says whether the gateway has taken the run. id is empty if it has named none.
func (r *Run) Answered(taken bool, id string) {
	r.update(func() {
		if r.answered {
			return
		}
		r.answered = true
		r.refused = !taken
		r.ended = r.ended || !taken
		r.id = cmp.Or(r.id, id)
		delay := 500 * time.Millisecond // in case nothing runs, and so no event comes
		if !taken {
			delay = 0
		}
		r.ledger.readSoon(r.session, delay)
	})
}

// Finished says that the gateway has sent all of the run's reply.
func (r *Run) Finished() {
	r.update(func() {
		r.answered = true
		r.ended = true
		r.ledger.readSoon(r.session, 0)
	})
}

// taken reports whether the gateway would know of the run by now. One whose client has
// left gets no answer.
func (r *Run) taken() bool { return r.answered || time.Since(r.grantedAt) > 30*time.Second }
