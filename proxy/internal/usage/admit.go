package usage

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/totals"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/report"
)

// Usage is known only after a call, so a budget can refuse only the next run. The limit on
// a person's runs in flight bounds how far they can overshoot.
const (
	maxInFlight = 4
	longestWait = 2 * time.Second // for a place, or for a catch-up, before a run is refused
)

// A Refusal says why a run may not start.
type Refusal struct {
	Reason   authz.Reason
	Message  string
	Rule     string
	Renews   time.Time // for [report.BudgetSpent]
	Enforced bool      // false in observe mode, where the run starts all the same
}

// Note marks a request's event with a refusal that is not enforced.
func (r *Refusal) Note(event *report.Event) {
	event.Outcome = report.WouldDeny
	event.Decision.Allow = false
	event.Decision.Reason = r.Reason
	event.Decision.Message = r.Message
	event.Decision.Rule = r.Rule
}

// A Request is for something that runs the model.
type Request struct {
	SessionKey string // the gateway's; empty if the agent gets no turn
	Message    []byte // which may be a command
	Unreported string // if the gateway reports no usage for it, what to call it
}

// A Run holds one of a person's places. Its methods may be called on nil, and again.
type Run struct {
	ledger   *Ledger
	session  *session
	admitted time.Time
	answered bool // the ledger's lock guards it
}

const (
	spaces = `\s\v\pZ\x{feff}` // JavaScript's \s, for use in a class

	// What the gateway skips before a command: a space, a part in brackets, a sender's name, or a mention.
	skipped = `[` + spaces + `]|\[[^\]]*\]|[\w +()-]+:|@\S+`
)

// unreportedCommand matches a command that runs the model with no report of its usage.
var unreportedCommand = regexp.MustCompile(`(?i)^(?:` + skipped + `)*/(btw|side|compact)(?:$|[` + spaces + `:@])`)

// Admit decides whether a caller may run the model. The run is nil unless it holds a place.
func (l *Ledger) Admit(ctx context.Context, caller *authn.Caller, request Request) (*Run, *Refusal) {
	key := caller.Who.Key
	if !key.Personal() {
		return nil, nil
	}
	defer l.name(caller)
	if !key.Budgeted() {
		return nil, nil
	}
	if command := unreportedCommand.FindSubmatch(request.Message); command != nil {
		request.Unreported = "/" + string(command[1])
	}
	ctx, cancel := context.WithTimeout(ctx, longestWait)
	defer cancel()
	for {
		run, refusal, progress := l.tryAdmit(caller, request)
		if refusal == nil {
			return run, nil
		}
		refusal.Enforced = !l.config.Observe
		if progress == nil || !refusal.Enforced {
			return nil, refusal
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return nil, refusal
		}
	}
}

func (l *Ledger) name(caller *authn.Caller) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.book != nil && caller.User.Name != "" {
		l.book.Name(caller.Confinement.Person, caller.User.Name, time.Now())
	}
}

// tryAdmit also returns a channel if the refusal may be over when that is closed.
func (l *Ledger) tryAdmit(caller *authn.Caller, request Request) (*Run, *Refusal, <-chan struct{}) {
	key := caller.Who.Key
	person := caller.Confinement.Person
	if request.Unreported != "" {
		message := "a key with a budget cannot use " + request.Unreported + ", since the gateway reports no usage for that"
		return nil, &Refusal{Reason: report.Uncounted, Message: message, Rule: keyRule}, nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.book != nil {
		if refusal := l.checkBudgets(key, person); refusal != nil {
			return nil, refusal, nil
		}
	}
	switch {
	case l.storeErr != nil:
		return nil, cannotCount("its usage store cannot be used; its log tells the owner why"), nil
	case !l.current():
		return nil, cannotCount("it is catching up with the gateway"), l.progress
	case l.inFlight[person] >= maxInFlight:
		message := fmt.Sprintf("you have %d runs in flight, which is the most under a budget; wait for one to end", maxInFlight)
		return nil, &Refusal{Reason: report.TooManyRuns, Message: message, Rule: keyRule}, l.progress
	case request.SessionKey == "":
		return nil, nil, nil
	}
	run := &Run{ledger: l, session: l.session(request.SessionKey, person), admitted: time.Now()}
	run.session.runs = append(run.session.runs, run)
	l.inFlight[person]++
	return run, nil, nil
}

// The rules, as the record of a refusal names them.
const (
	keyRule  = "key budget"
	userRule = "key user_budget"
)

// checkBudgets refuses if a budget is spent. If both are, it names the one that renews last.
func (l *Ledger) checkBudgets(key *authz.Key, person confine.Person) *Refusal {
	now := time.Now()
	ofKey, _ := l.book.Account(person.Key())
	ofUser, room := l.book.Account(person)
	keys := ofKey.Standing(key.Budget, now)
	users := ofUser.Standing(key.UserBudget, now)
	switch {
	case users.Exhausted() && (!keys.Exhausted() || users.Renews.After(keys.Renews)):
		return spent("your", users, userRule)
	case keys.Exhausted():
		return spent("this key's", keys, keyRule)
	case !room && users.Budget > 0:
		return cannotCount(fmt.Sprintf("it has counted for %d people this month, which is its limit", totals.MaxAccounts))
	}
	return nil
}

func spent(whose string, standing totals.Standing, rule string) *Refusal {
	const text = "%s token budget for this %s is spent; it renews on %s"
	message := fmt.Sprintf(text, whose, standing.Period, standing.Renews.Format("2 January 2006 at 15:04 UTC"))
	return &Refusal{Reason: report.BudgetSpent, Message: message, Rule: rule, Renews: standing.Renews}
}

func cannotCount(why string) *Refusal {
	message := "methodgate cannot count tokens now, so a key with a budget cannot start a run: " + why
	return &Refusal{Reason: report.CannotCount, Message: message, Rule: keyRule}
}

// Answered says that the gateway has taken the run, or refused it, or finished it.
func (r *Run) Answered() {
	if r == nil {
		return
	}
	r.ledger.mu.Lock()
	defer r.ledger.mu.Unlock()
	if !r.answered {
		r.answered = true
		r.ledger.readSoon(r.session, 500*time.Millisecond) // in case nothing ran, and so no event comes
	}
}

// taken reports whether the gateway would know of the run by now. One whose client has
// left gets no answer.
func (r *Run) taken() bool { return r.answered || time.Since(r.admitted) > 30*time.Second }

// release gives a run's place back. The caller holds l.mu.
func (l *Ledger) release(run *Run) {
	s := run.session
	s.runs = slices.DeleteFunc(s.runs, func(other *Run) bool { return other == run })
	l.inFlight[s.person]--
	if l.inFlight[s.person] == 0 {
		delete(l.inFlight, s.person)
	}
}
