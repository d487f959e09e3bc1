package usage

import (
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"methodgate/authz"
	"methodgate/internal/usage/store"
)

func (w *world) expectCrossed(when string, want ...string) {
	w.t.Helper()
	time.Sleep(5 * time.Second) // for a save
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	if slices.Sort(w.crossed); !slices.Equal(w.crossed, want) {
		w.t.Errorf("%s: told of %q, want %q", when, w.crossed, want)
	}
	w.crossed = nil
}

func (w *world) expectPast(when string, low, usedUp int) {
	w.t.Helper()
	got := w.Summary([]*authz.Key{w.auth.Policy().KeyNamed("k")}).Keys[0].UsersPast
	if got[store.Low] != low || got[store.UsedUp] != usedUp {
		w.t.Errorf("%s: the users past each level are %v", when, got)
	}
}

func TestEachLevelIsToldOnceInAPeriod(t *testing.T) {
	const budgets = "budget: 1700/month, user_budget: 1k/day"
	inWorld(t, budgets, func(w *world) {
		hers := w.key("al", "main")
		w.admit("al", "r")
		w.calls(7, hers)
		w.expectCrossed("at 70%")
		w.calls(2, hers)
		w.expectCrossed("at 90%", "al 80")
		w.expectPast("at 90%", 1, 0)
		w.calls(2, hers)
		w.expectCrossed("at 110%", "al 100")

		w.stop()
		w.start()
		w.expectCrossed("after a restart")
		w.expectPast("after a restart", 1, 1)

		w.auth.SetPolicy(policyWith(budgets + fmt.Sprintf(", top_ups: [{user: al, amount: 400, at: %s}]", time.Now().Format(time.RFC3339))))
		w.expectPast("after a top-up", 0, 0)
		w.calls(3, hers)
		w.expectCrossed("when the top-up is spent", " 80")
		w.expectPast("when the top-up is spent", 1, 1)

		time.Sleep(24 * time.Hour)
		w.expectPast("the next day", 0, 0)
		w.calls(8, hers)
		w.expectCrossed("the next day", " 100", "al 80")

		w.stop()
		time.Sleep(10 * 24 * time.Hour)
		w.start()
		time.Sleep(time.Minute)
		w.db.Advance(time.Now(), time.Now(), 10*24*time.Hour) // as if it had run all that time
		w.calls(1, hers)
		w.expectCrossed("later in the month")
		w.auth.SetPolicy(policyWith("budget: 2k/month"))
		w.expectCrossed("under a lower budget", " 100", " 80")
	})
}
