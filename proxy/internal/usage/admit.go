package usage

import (
	"context"
	"fmt"
	"regexp"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/internal/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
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

// A Request is for something that runs the model.
type Request struct {
	SessionKey string        // the gateway's; empty if the agent gets no turn
	Message    rawjson.Value // which may be a command
	Unreported string        // if the gateway reports no usage for it, what to call it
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

// Check refuses what the caller's budgets do not cover. It asks nobody, and takes nothing.
func (l *Ledger) Check(caller *authn.Caller, request Request) *refusal.Refusal {
	key := caller.Who.Key
	if !key.Budgeted() {
		return nil
	}
	if command := unreportedCommand.FindSubmatch(request.Message.Unquoted()); command != nil {
		request.Unreported = "/" + string(command[1])
	}
	if request.Unreported != "" {
		message := "a key with a budget cannot use " + request.Unreported + ", since the gateway reports no usage for that"
		return refusal.Forbid(report.Uncounted, message).By(keyRule)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.checkBudgets(key, caller.Person)
}

// Admit gives a request that has passed [Ledger.Check] a place. The run is nil if it needs none.
func (l *Ledger) Admit(ctx context.Context, caller *authn.Caller, request Request) (*Run, *refusal.Refusal) {
	if !caller.Who.Key.Budgeted() {
		l.name(caller)
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, longestWait)
	defer cancel()
	for {
		run, refused, progress := l.tryAdmit(caller, request)
		if refused == nil {
			l.name(caller)
			return run, nil
		}
		if progress == nil || l.config.Observe {
			return nil, refused
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return nil, refused
		}
	}
}

func (l *Ledger) name(caller *authn.Caller) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.book != nil && caller.User.Name != "" {
		l.book.Name(caller.Person, caller.User.Name, time.Now())
	}
}

// tryAdmit also returns a channel if the refusal may be over when that is closed.
func (l *Ledger) tryAdmit(caller *authn.Caller, request Request) (*Run, *refusal.Refusal, <-chan struct{}) {
	person := caller.Person
	l.mu.Lock()
	defer l.mu.Unlock()
	if refused := l.checkBudgets(caller.Who.Key, person); refused != nil {
		return nil, refused, nil
	}
	switch {
	case l.storeErr != nil:
		return nil, cannotCount("its usage store cannot be used; its log tells the owner why"), nil
	case !l.current():
		return nil, cannotCount("it is catching up with the gateway"), l.progress
	case l.inFlight[person] >= maxInFlight:
		message := fmt.Sprintf("you have %d runs in flight, which is the most under a budget; wait for one to end", maxInFlight)
		return nil, refusal.Throttle(report.TooManyRuns, message, time.Second).By(keyRule), l.progress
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
func (l *Ledger) checkBudgets(key *authz.Key, person people.Person) *refusal.Refusal {
	if l.book == nil {
		return nil
	}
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

func spent(whose string, standing totals.Standing, rule string) *refusal.Refusal {
	const text = "%s token budget for this %s is spent; it renews on %s"
	message := fmt.Sprintf(text, whose, standing.Period, standing.Renews.Format("2 January 2006 at 15:04 UTC"))
	return &refusal.Refusal{Kind: refusal.TooMany, Reason: report.BudgetSpent, Message: message, Rule: rule, Renews: standing.Renews}
}

func cannotCount(why string) *refusal.Refusal {
	message := "methodgate cannot count tokens now, so a key with a budget cannot start a run: " + why
	return refusal.Postpone(report.CannotCount, message).By(keyRule)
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
