package main

import (
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/people"
	"methodgate/internal/totals"
)

func TestUsageShowsNamesAsText(t *testing.T) {
	now := time.Date(2027, 1, 15, 9, 0, 0, 0, time.UTC)
	key := &authz.Key{Name: "shop", Sessions: authz.PerUser, UserBudget: authz.Budget{Tokens: 1000, Per: authz.Day}}
	dir := t.TempDir()
	book := must(totals.Open(dir, now))
	defer book.Close()
	for i, user := range []string{"山田", "a\x1b[2J\n\tb\u202e", "elsewhere"} {
		person := people.New(key.Device, user)
		if user != "elsewhere" {
			book.Name(person, user, now)
		}
		book.Charge(person, totals.CallID{byte(i)}, int64(1250-500*i), now)
	}
	ok(t, book.Save())
	var out strings.Builder
	ok(t, printUsage(&out, usageOf([]*authz.Key{key}, must(totals.Read(dir)), now)))
	want := `KEY   SPENT  BUDGET  USED               RENEWS (UTC)      USER
shop  2250   -       -                  2027-02-01 00:00  (all)
shop  1250   1k/day  [##########] 125%  2027-01-16 00:00  "山田"
shop  750    1k/day  [#######...]  75%  2027-01-16 00:00  "a\x1b[2J\n\tb\u202e"
shop  250    1k/day  [##........]  25%  2027-01-16 00:00  (` + people.New(key.Device, "elsewhere").String() + ")\n"
	if out.String() != want {
		t.Errorf("got\n%s", &out)
	}
}

func TestTheStateFolderHasADefault(t *testing.T) {
	for want, environ := range map[string]map[string]string{
		"/x/methodgate":              {"XDG_STATE_HOME": "/x", "HOME": "/h"},
		"/h/.local/state/methodgate": {"XDG_STATE_HOME": "relative", "HOME": "/h"},
		"/var/lib/methodgate":        {"HOME": "/"},
	} {
		if read, _, err := readSettings(environ); err != nil || read.StateDir != want {
			t.Errorf("%v: got %s, %v", environ, read.StateDir, err)
		}
	}
}
