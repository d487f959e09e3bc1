package store

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"methodgate/internal/usage/quota"
)

// A BudgetStatus is a budget with what has been spent in its period.
type BudgetStatus struct {
	Budget quota.Budget // with no limit in it, if there is none
	Spent  Amount
	Renews time.Time
}

// BudgetStatus measures the account against a budget, by the calendar of now's time zone. With
// no budget, it reports the month.
func (a Account) BudgetStatus(budget quota.Budget, now time.Time) BudgetStatus {
	budget.Per = cmp.Or(budget.Per, quota.Month)
	zone := now.Location()
	return BudgetStatus{Budget: budget, Spent: a.Since(budget.Per.StartIn(now, zone)), Renews: budget.Per.NextIn(now, zone)}
}

// BudgetStatuses measures the account against each budget.
func (a Account) BudgetStatuses(budgets quota.Budgets, now time.Time) (all []BudgetStatus) {
	for _, budget := range budgets {
		all = append(all, a.BudgetStatus(budget, now))
	}
	return all
}

// Share returns how much of the budget is spent, which can be more than 1. It is 0 with no budget.
func (s BudgetStatus) Share() float64 {
	switch {
	case s.Budget.Cost > 0:
		return float64(s.Spent.Cost) / float64(s.Budget.Cost)
	case s.Budget.Tokens > 0:
		return float64(s.Spent.Tokens) / float64(s.Budget.Tokens)
	}
	return 0
}

// A Level says how near a budget is to its end.
type Level int

// The levels, each as the percentage at which it begins.
const (
	Ample  Level = 0
	Low    Level = 80
	UsedUp Level = 100
)

// Level returns the budget's.
func (s BudgetStatus) Level() Level {
	switch {
	case s.Exhausted():
		return UsedUp
	case 100*s.Share() >= float64(Low):
		return Low
	}
	return Ample
}

// Fullest returns the status with the largest share, or the zero value.
func Fullest(statuses []BudgetStatus) (fullest BudgetStatus) {
	for i, status := range statuses {
		if i == 0 || status.Share() > fullest.Share() {
			fullest = status
		}
	}
	return fullest
}

// String says how much of the budget is spent, for the person whose it is.
func (s BudgetStatus) String() string {
	amount, _, _ := strings.Cut(s.Budget.String(), "/")
	period := "this " + string(s.Budget.Per)
	if s.Budget.Per == quota.Day {
		period = "today"
	}
	if s.Budget.Added != (quota.Allowance{}) {
		period += ", with a top-up of " + s.Budget.Added.String()
	}
	if s.Budget.Cost > 0 {
		return fmt.Sprintf("$%.2f of %s %s", s.Spent.Cost.Dollars(), amount, period)
	}
	return fmt.Sprintf("%d of %s tokens %s", s.Spent.Tokens, amount, period)
}

// Exhausted reports whether there is a budget, and nothing is left of it.
func (s BudgetStatus) Exhausted() bool {
	return s.Budget.Cost > 0 && s.Spent.Cost >= s.Budget.Cost || s.Budget.Tokens > 0 && s.Spent.Tokens >= s.Budget.Tokens
}

// A Report is a budget status in one unit, as whoami and usage show it.
type Report[N int64 | quota.Money] struct {
	Unit   string       `json:"unit,omitempty"`
	Spent  N            `json:"spent"`
	Budget N            `json:"budget,omitempty"`
	TopUp  N            `json:"top_up,omitempty"` // of the budget
	Left   *N           `json:"left,omitempty"`
	Period quota.Period `json:"period"`
	Renews time.Time    `json:"renews"`
}

func reportOf[N int64 | quota.Money](s BudgetStatus, spent, budget, topUp N) Report[N] {
	report := Report[N]{Spent: spent, Budget: budget, TopUp: topUp, Period: s.Budget.Per, Renews: s.Renews.UTC()}
	if budget > 0 {
		report.Left = new(max(budget-spent, 0))
	}
	return report
}

// InTokens returns the report of the tokens.
func (s BudgetStatus) InTokens() Report[int64] {
	return reportOf(s, s.Spent.Tokens, s.Budget.Tokens, s.Budget.Added.Tokens)
}

// MarshalJSON writes the report in the budget's own unit.
func (s BudgetStatus) MarshalJSON() ([]byte, error) {
	if s.Budget.Cost > 0 {
		report := reportOf(s, s.Spent.Cost, s.Budget.Cost, s.Budget.Added.Cost)
		report.Unit = "usd"
		return json.Marshal(report)
	}
	report := s.InTokens()
	report.Unit = "tokens"
	return json.Marshal(report)
}
