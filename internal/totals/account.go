// Package totals keeps how many tokens each person and each key has spent, in memory
// and in a file. It does not know where the numbers come from.
package totals

import (
	"slices"
	"time"

	"methodgate/authz"
)

// periods are those that an account has a total for. Keeping all of them lets the owner
// change a budget's period, and lose nothing.
var periods = [...]authz.Period{authz.Hour, authz.Day, authz.Week, authz.Month}

// An Account is what one person, or one key, has spent.
type Account struct {
	last   int64               // the latest charge, in Unix seconds
	tokens [len(periods)]int64 // in the periods that have that time in them
	named  bool                // the file has, or is about to get, the user's name
}

func (a *Account) add(tokens int64, at time.Time) {
	last := time.Unix(a.last, 0)
	for i, period := range periods {
		switch period.Start(at).Compare(period.Start(last)) {
		case 1:
			a.tokens[i] = tokens
		case 0:
			a.tokens[i] += tokens
		}
	}
	a.last = max(a.last, at.Unix())
}

// Spent returns the tokens of the period that has now in it.
func (a Account) Spent(period authz.Period, now time.Time) int64 {
	if a.last < period.Start(now).Unix() {
		return 0
	}
	return a.tokens[slices.Index(periods[:], period)]
}

// Oldest returns the start of the earliest period that has now in it.
func Oldest(now time.Time) time.Time {
	week := authz.Week.Start(now)
	if month := authz.Month.Start(now); month.Before(week) {
		return month
	}
	return week
}

// A Standing is a budget with what has been spent of it.
type Standing struct {
	Spent  int64        `json:"spent"`
	Budget int64        `json:"budget,omitempty"`
	Left   *int64       `json:"left,omitempty"`
	Period authz.Period `json:"period"`
	Renews time.Time    `json:"renews"`
}

// Standing measures the account against a budget. With none, it tells of the month.
func (a Account) Standing(budget authz.Budget, now time.Time) Standing {
	if budget.Tokens == 0 {
		return Standing{Spent: a.Spent(authz.Month, now), Period: authz.Month, Renews: authz.Month.Next(now)}
	}
	spent := a.Spent(budget.Per, now)
	left := max(budget.Tokens-spent, 0)
	return Standing{Spent: spent, Budget: budget.Tokens, Left: &left, Period: budget.Per, Renews: budget.Per.Next(now)}
}

// Exhausted reports whether there is a budget, and nothing is left of it.
func (s Standing) Exhausted() bool { return s.Budget > 0 && s.Spent >= s.Budget }
