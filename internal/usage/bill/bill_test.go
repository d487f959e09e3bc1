package bill

import (
	"os"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/usage/store"
)

func TestAnEarlierStoreSaysWhatItCannotBreakDown(t *testing.T) {
	const noModel, noDays, nothing = "did not keep the model", "those days are not exact", "knows nothing of what was spent before"
	now := time.Date(2026, 12, 24, 10, 0, 0, 0, time.UTC)
	policy, _ := authz.NewPolicy(authz.Config{})
	for _, c := range []struct {
		file, month string
		by          Breakdown
		want        string
	}{
		{"usage1.db", "", ByDay, noDays},
		{"usage1.db", "", ByModel, noModel},
		{"usage2.db", "", ByDay, ""},
		{"usage2.db", "", ByModel, noModel},
		{"usage2.db", "2026-06", ByDay, nothing},
		{"usage3.db", "", ByModel, ""},
	} {
		dir := t.TempDir()
		frozen, _ := os.ReadFile("../../../authz/testdata/" + c.file) // or the store is damaged
		if err := os.WriteFile(dir+"/usage.db", frozen, 0o600); err != nil {
			t.Fatal(err)
		}
		contents, err := store.Read(dir)
		if err != nil {
			t.Fatal(err)
		}

		month, _ := ParseMonth(c.month, now)
		view := View{Now: now, Month: month, By: c.by}
		keys := view.Of(policy, contents)
		caveats := strings.Join(view.Caveats(keys, contents), "\n")
		if !strings.Contains(caveats, c.want) || c.want == "" && caveats != "" {
			t.Errorf("%v: it says %q", c, caveats)
		}
		if c.month != "" {
			continue
		}
		var sum int64
		for _, part := range keys[0].Parts {
			sum += part.Tokens
		}
		if sum != 115 {
			t.Errorf("%v: the parts add up to %d", c, sum)
		}
	}
}
