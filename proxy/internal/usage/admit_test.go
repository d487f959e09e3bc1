package usage

import (
	"testing"
	"testing/synctest"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/totals"
)

func TestOfTwoSpentBudgetsTheRefusalNamesTheOneThatRenewsLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		book, err := totals.Open("", time.Now())
		if err != nil {
			t.Fatal(err)
		}
		person := confine.NewPerson([32]byte{1}, "al")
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
