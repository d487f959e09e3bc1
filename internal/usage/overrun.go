package usage

import (
	"context"
	"slices"
	"strings"

	"methodgate/internal/confine/people"
	"methodgate/internal/refusal"
)

// A run can call its model again and again, and the gate sees only its start. So once a budget is spent, a run in
// flight may make a few more calls, to finish what it was doing. A run that begins then, and has not come through
// the gate, may make none. The feed reports a call when it is over, and so the next may have begun by the time of the stop.
const maxOverrun = 10

// A Stop is a run that the ledger has stopped.
type Stop struct {
	Person     people.Person
	SessionKey string // of the conversation, and not of a sub-agent
	Why        *refusal.Refusal
}

// spentBy returns the refusal for a budget of the session's payer that is spent, or nil. Then the session starts afresh.
func (l *Ledger) spentBy(s *session) *refusal.Refusal {
	var spent *refusal.Refusal
	if caller := l.callerOf(s.person); caller != nil && l.config.Aborter != nil {
		spent = l.spentBudget(caller)
	}
	if spent == nil {
		l.overruns.Remove(l.rootOf(s.key))
	}
	return spent
}

// checkCall takes note of a call that has yet to be counted.
func (l *Ledger) checkCall(s *session) {
	spent := l.spentBy(s)
	if spent == nil {
		return
	}
	root := l.rootOf(s.key)
	calls, _ := l.overruns.Get(root)
	l.overruns.Add(root, calls+1)
	switch {
	case calls == 0:
		l.stops = append(l.stops, l.config.Aborter.PrepareAbort)
		l.wakeReader()
	case calls+1 >= maxOverrun:
		l.stop(s, spent)
	}
}

// checkStart takes a sub-agent, the turn that brings its result and another try at a model for parts of the run in flight.
func (l *Ledger) checkStart(s *session, runID string) {
	root := l.rootOf(s.key)
	goesOn := len(s.runs) > 0 || s.key != root || strings.HasPrefix(runID, "announce:") || runID != "" && runID == s.lastStarted
	s.lastStarted = runID

	spent := l.spentBy(s)
	if calls, _ := l.overruns.Get(root); spent != nil && (!goesOn || calls >= maxOverrun) {
		l.overruns.Add(root, maxOverrun)
		l.stop(s, spent)
	}
}

// stop has a session's run stopped, with the one that has started it. After a failure, its next call leads here again.
func (l *Ledger) stop(s *session, spent *refusal.Refusal) {
	if s.stopping {
		return
	}
	s.stopping = true
	why := *spent
	why.Message = "this run was stopped, since " + spent.Message
	stop := Stop{Person: s.person.id, SessionKey: l.rootOf(s.key), Why: &why}
	for _, run := range l.session(stop.SessionKey, stop.Person).runs {
		run.stopped = stop.Why
	}

	l.stops = append(l.stops, func(ctx context.Context) {
		defer l.config.Report.Recover("the ledger", func() {})
		defer l.endStop(s)
		l.abort(ctx, stop, slices.Compact([]string{stop.SessionKey, s.key}))
	})
	l.wakeReader()
}

func (l *Ledger) abort(ctx context.Context, stop Stop, sessionKeys []string) {
	stoppedAny := false
	for _, key := range sessionKeys {
		aborted, err := l.config.Aborter.Abort(ctx, key)
		if err != nil && ctx.Err() == nil {
			l.config.Report.RunUnstopped(err)
		}
		stoppedAny = stoppedAny || aborted
	}
	if stoppedAny && l.config.OnStop != nil {
		l.config.OnStop(stop)
	}
}

func (l *Ledger) endStop(s *session) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.stopping = false
}

// Stopped returns why the ledger has had the run stopped, or nil.
func (r *Run) Stopped() (why *refusal.Refusal) {
	r.update(func() { why = r.stopped })
	return why
}
