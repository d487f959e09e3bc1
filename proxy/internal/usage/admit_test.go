package usage

import (
	"testing"
	"testing/synctest"
	"time"

	"methodgate/authz"
	"methodgate/internal/people"
	"methodgate/internal/totals"
)

func TestOfTwoSpentBudgetsTheRefusalNamesTheOneThatRenewsLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		book, err := totals.Open("", time.Now())
		if err != nil {
			t.Fatal(err)
		}
		person := people.New([32]byte{1}, "al")
		book.Charge(person, totals.CallID{}, 1, time.Now())
		ledger := Ledger{book: book}
		hourly := authz.Budget{Tokens: 1, Per: authz.Hour}
		monthly := authz.Budget{Tokens: 1, Per: authz.Month}
		for rule, key := range map[string]*authz.Key{
			keyRule:  {Budget: monthly, UserBudget: hourly},
			userRule: {Budget: hourly, UserBudget: monthly},
		} {
			if got := ledger.checkBudgets(key, person); got == nil || got.Rule != rule || got.Renews.Month() != time.February {
				t.Errorf("in place of the %s: got %+v", rule, got)
			}
		}
	})
}

func TestUnreportedCommands(t *testing.T) {
	for message, want := range map[string]bool{
		"/btw":                 true,
		"/SIDE: x":             true,
		"/compact@bot":         true,
		"\v\u00a0\ufeff/btw x": true,
		"/btw\u2003x":          true,
		"[now] /btw x":         true,
		"Bo (2): /btw x":       true,
		"@bot /btw x":          true,
		"/btwx":                false,
		"see the /side folder": false,
	} {
		if unreportedCommand.MatchString(message) != want {
			t.Errorf("%q: want %v", message, want)
		}
	}
}
