package store

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"methodgate/internal/usage/quota"
)

// A Standing is a budget with what has been spent in its period.
type Standing struct {
	Budget quota.Budget // with no limit in it, if there is none
	Spent  Amount
	Renews time.Time
}

// Standing measures the account against a budget, by the calendar of now's time zone. With
// no budget, it tells of the month.
func (a Account) Standing(budget quota.Budget, now time.Time) Standing {
	budget.Per = cmp.Or(budget.Per, quota.Month)
	zone := now.Location()
	return Standing{Budget: budget, Spent: a.Since(budget.Per.StartIn(now, zone)), Renews: budget.Per.NextIn(now, zone)}
}

// Standings measures the account against each budget.
func (a Account) Standings(budgets quota.Budgets, now time.Time) (all []Standing) {
	for _, budget := range budgets {
		all = append(all, a.Standing(budget, now))
	}
	return all
}

// Share returns how much of the budget is spent, which can be more than 1. It is 0 with no budget.
func (s Standing) Share() float64 {
	switch {
	case s.Budget.Cost > 0:
		return float64(s.Spent.Cost) / float64(s.Budget.Cost)
	case s.Budget.Tokens > 0:
		return float64(s.Spent.Tokens) / float64(s.Budget.Tokens)
	}
	return 0
}

// String says how much of the budget is spent, for the person whose it is.
func (s Standing) String() string {
	amount, _, _ := strings.Cut(s.Budget.String(), "/")
	period := "this " + string(s.Budget.Per)
	if s.Budget.Per == quota.Day {
		period = "today"
	}
	if s.Budget.Cost > 0 {
		return fmt.Sprintf("$%.2f of %s %s", s.Spent.Cost.Dollars(), amount, period)
	}
	return fmt.Sprintf("%d of %s tokens %s", s.Spent.Tokens, amount, period)
}

// Exhausted reports whether there is a budget, and nothing is left of it.
func (s Standing) Exhausted() bool {
	return s.Budget.Cost > 0 && s.Spent.Cost >= s.Budget.Cost || s.Budget.Tokens > 0 && s.Spent.Tokens >= s.Budget.Tokens
}

// A Report is a standing in one unit, as whoami and usage show it.
type Report[N int64 | quota.Money] struct {
	Unit   string       `json:"unit,omitempty"`
	Spent  N            `json:"spent"`
	Budget N            `json:"budget,omitempty"`
	Left   *N           `json:"left,omitempty"`
	Period quota.Period `json:"period"`
	Renews time.Time    `json:"renews"`
}

func reportOf[N int64 | quota.Money](s Standing, spent, budget N) Report[N] {
	report := Report[N]{Spent: spent, Budget: budget, Period: s.Budget.Per, Renews: s.Renews.UTC()}
	if budget > 0 {
		report.Left = new(max(budget-spent, 0))
	}
	return report
}

// InTokens returns the report of the tokens.
func (s Standing) InTokens() Report[int64] { return reportOf(s, s.Spent.Tokens, s.Budget.Tokens) }

// MarshalJSON writes the report in the budget's own unit.
func (s Standing) MarshalJSON() ([]byte, error) {
	if s.Budget.Cost > 0 {
		report := reportOf(s, s.Spent.Cost, s.Budget.Cost)
		report.Unit = "usd"
		return json.Marshal(report)
	}
	report := s.InTokens()
	report.Unit = "tokens"
	return json.Marshal(report)
}
