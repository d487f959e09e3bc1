package usage

import (
	"fmt"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/confine/people"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// A Request is for something that runs the model.
type Request struct {
	SessionKey string // the gateway's
	RunID      string // likewise, if it is known
	Prompt     int64  // the [Size] of all that it gives the model
	Bytes      int    // that it holds while it waits
	Unreported string // if the gateway reports no usage for it, what to call it
}

// The rules, as the record of a refusal names them.
const (
	keyRule  = "key budget"
	userRule = "key user_budget"
)

// Check refuses what the caller's budgets do not cover. It asks nobody, and takes nothing.
func (l *Ledger) Check(caller *authn.Caller, request Request) *refusal.Refusal {
	if !caller.Budgeted() {
		return nil
	}
	if request.Unreported != "" {
		message := "a key with a budget cannot use " + request.Unreported + ", since the gateway reports no usage for that"
		return refusal.Forbid(report.Uncounted, message).By(keyRule)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.checkBudgets(caller)
}

// SpentBudget returns a refusal if one of the caller's budgets is spent. If several are, it names the one that renews last.
func SpentBudget(caller *authn.Caller, accountOf func(people.Person) store.Account, now time.Time) (last *refusal.Refusal) {
	check := func(payer people.Person, budgets quota.Budgets, whose, rule string) {
		for _, status := range accountOf(payer).BudgetStatuses(budgets, now) {
			if status.Exhausted() && (last == nil || status.Renews.After(last.Renews)) {
				last = spent(whose, status).By(rule)
			}
		}
	}
	key := caller.Who.Key
	if key.Sessions == authz.Private {
		check(caller.Person.Key(), key.BudgetsAt(now), "your", keyRule)
	} else {
		check(caller.Person.Key(), key.BudgetsAt(now), "this key's", keyRule)
	}
	check(caller.Person, userBudgets(caller, now), "your", userRule)
	return last
}

func userBudgets(caller *authn.Caller, now time.Time) quota.Budgets {
	return caller.Who.Key.UserBudgetsAt(caller.User.ForRules(), caller.Limits.Budgets, now)
}

func (l *Ledger) spentBudget(caller *authn.Caller) *refusal.Refusal {
	if l.db == nil {
		return nil
	}
	accountOf := func(payer people.Person) store.Account {
		account, _ := l.db.Account(payer)
		return account
	}
	return SpentBudget(caller, accountOf, l.db.Now(l.config.Clock()))
}

// checkBudgets refuses if a budget is spent, or cannot be kept.
func (l *Ledger) checkBudgets(caller *authn.Caller) *refusal.Refusal {
	if refused := l.spentBudget(caller); refused != nil {
		return refused
	}
	if l.storeErr != nil {
		return cannotCount("its usage store cannot be used; its log tells the owner why")
	}
	if l.db != nil && caller.Limits.Budgets != nil {
		if _, room := l.db.Account(caller.Person); !room {
			return cannotCount(fmt.Sprintf("it has counted for %d users of this key lately, which is its limit", store.MaxUsers))
		}
	}
	return nil
}

func spent(whose string, status store.BudgetStatus) *refusal.Refusal {
	kind := "token budget"
	if status.Budget.Cost > 0 {
		kind = "budget"
	}
	const text = "%s %s for this %s is spent; it renews on %s"
	message := fmt.Sprintf(text, whose, kind, status.Budget.Per, status.Renews.Format("2 January 2006 at 15:04 MST"))
	return &refusal.Refusal{Kind: refusal.TooMany, Reason: report.BudgetSpent, Message: message, Renews: status.Renews, ForPerson: true}
}

func cannotCount(why string) *refusal.Refusal {
	message := "methodgate cannot count tokens now, so a key with a budget cannot start a run: " + why
	return refusal.Postpone(report.CannotCount, message).By(keyRule)
}

// BudgetStatuses measures a person, or a key, against each budget. It returns nil while the store is not open.
func (l *Ledger) BudgetStatuses(payer people.Person, budgets quota.Budgets) []store.BudgetStatus {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.statuses(payer, budgets)
}

func (l *Ledger) statuses(payer people.Person, budgets quota.Budgets) []store.BudgetStatus {
	if l.db == nil {
		return nil
	}
	account, _ := l.db.Account(payer)
	return account.BudgetStatuses(budgets, l.db.Now(l.config.Clock()))
}

// Account returns a person's. known is false while the store is not open.
func (l *Ledger) Account(payer people.Person) (_ store.Account, known bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.db == nil {
		return "", false
	}
	account, _ := l.db.Account(payer)
	return account, true
}

// Own returns the budget statuses that a caller may see. What is left of a per-user key's own budget
// would tell one user what the others spend.
func (l *Ledger) Own(caller *authn.Caller) []store.BudgetStatus {
	now := l.config.Clock()
	switch key := caller.Who.Key; {
	case key == nil:
		return nil
	case key.Sessions == authz.Private:
		return l.BudgetStatuses(caller.Person.Key(), key.BudgetsAt(now))
	}
	return l.BudgetStatuses(caller.Person, userBudgets(caller, now))
}

// Contents returns all totals. With no people the ledger does not run, and then they are those that an earlier run has saved.
func (l *Ledger) Contents() (store.Contents, error) {
	l.mu.Lock()
	db, err := l.db, l.storeErr
	l.mu.Unlock()
	switch {
	case db != nil:
		return db.Contents(), nil
	case err == nil && store.Exists(l.config.Dir):
		return store.Read(l.config.Dir)
	}
	return store.Contents{}, err
}
