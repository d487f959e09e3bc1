package main

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage/bill"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

func TestUsageShowsNamesAsText(t *testing.T) {
	now := time.Date(2027, 1, 15, 9, 0, 0, 0, must(time.LoadLocation("Asia/Tokyo")))
	policy := policyWith("name: shop, sessions: per-user, user_budget: $1/day, top_ups: [{user: 山田, amount: $2, at: '" + now.Format(time.RFC3339) + "'}]")
	key := policy.KeyNamed("shop")
	dir := t.TempDir()
	db := must(store.Open(dir, now, nil))
	defer db.Close()
	for i, user := range []string{"山田", "a\x1b[2J\n\tb\u202e", ""} {
		person := people.New(key.Device, fmt.Sprint(i))
		tokens := int64(1250 - 500*i)
		db.Charge(store.Charge{Person: person, User: user, Model: fmt.Sprint("p/m", i%2), Amount: store.Amount{Tokens: tokens, Cost: quota.Money(tokens * 1e6)}, At: now})
	}
	newYear := time.Date(2027, 1, 1, 0, 0, 0, 0, now.Location())
	db.Charge(store.Charge{Person: people.New(key.Device, "0"), Model: "p/m1", Amount: store.Amount{Tokens: 7, Cost: 5, Unpriced: 2}, At: newYear.Add(-time.Second)})
	ok(t, db.Save())
	show := func(month string, by bill.Breakdown, asCSV bool) string {
		var out strings.Builder
		view := must(viewOf(month, by, asCSV, now))
		keys := view.Of(policy, must(store.Read(dir)))
		if asCSV {
			ok(t, view.WriteCSV(&out, keys))
		} else {
			ok(t, printUsage(&out, keys, view))
		}
		return out.String()
	}
	want := `KEY, USER               TOKENS  COST   BUDGET      USED               RENEWS
shop                    2250    $2.25  -           -                  2027-02-01 00:00
  "山田"                1250    $1.25  $1/day +$2  [####......]  41%  2027-01-16 00:00
  "a\x1b[2J\n\tb\u202e"  750     $0.75  $1/day      [#######...]  75%  2027-01-16 00:00
`
	if got := show("", "", false); !strings.HasPrefix(strings.Join(strings.Fields(got), " "), strings.Join(strings.Fields(want), " ")) {
		t.Errorf("got\n%s", got)
	}
	prefix := people.New(key.Device, "0").String()
	for got, want := range map[string]string{
		show("2026-12", "", true):           "2026-12,shop,山田," + prefix + ",7,0.000000005,2,false\n",
		show("2026-12", bill.ByModel, true): "2026-12,shop,山田," + prefix + ",7,0.000000005,2,false,p/m1\n",
		show("2026-12", bill.ByDay, false):  "shop       2026-12-31  7       $0.0001+\n",
		show("", bill.ByModel, false):       "p/m0   1500    $1.50\n",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from\n%s", want, got)
		}
	}

	db.Charge(store.Charge{Person: people.New(key.Device, "long"), User: strings.Repeat("長い名前", 20), Model: strings.Repeat("m", 200), Amount: store.Amount{Tokens: 1e12}, At: now})
	ok(t, db.Save())
	for line := range strings.Lines(show("", "", false) + show("", bill.ByModel, false)) {
		if utf8.RuneCountInString(regexp.MustCompile(`\p{Han}|\p{Hiragana}`).ReplaceAllString(line, "..")) > 100+len("\n") {
			t.Errorf("too wide: %s", line)
		}
	}
	for month, isKept := range map[string]bool{"2026-01": true, "2025-12": false, "2027-02": false, "January": false} {
		if _, err := viewOf(month, "", false, now); (err == nil) != isKept {
			t.Errorf("%s: %v", month, err)
		}
	}
}

func policyWith(fields string) *authz.Policy {
	text := fmt.Appendf(nil, "keys: [{hash: '%s', scopes: [operator.write], agent: a, %s}]", authz.HashKey("k"), fields)
	return must(authz.NewPolicy(authz.Config{File: must(authz.ParseFile("policy.yaml", text))}))
}

func TestUsageShowsTheBudgetOfAUsersGroup(t *testing.T) {
	policy := policyWith(`name: staff, sessions: per-user, sign_in: ["*"], user_budget: $2/day, users: [{match: "group:lab-*", budget: $20/day}]`)
	key := policy.KeyNamed("staff")
	now, dir := time.Now(), t.TempDir()
	db := must(store.Open(dir, now, nil))
	defer db.Close()
	for i, step := range []struct {
		user string
		rule authz.Match
		want string
	}{
		{"al", "group:lab-*", "$20/day"},
		{"", "", "$20/day"}, // a call that came through another replica, and is saved in a snapshot
		{"al", "", "$2/day"},
	} {
		db.Charge(store.Charge{Person: people.New(key.Device, "al"), User: step.user, Rule: step.rule, Amount: store.Amount{Tokens: 1}, At: now})
		if i == 1 {
			db.Complete(now)
		}
		ok(t, db.Save())
		shown := bill.View{Now: now}.Of(policy, must(store.Read(dir)))
		if got := shown[0].Users[0].Budgets[0].Budget.String(); got != step.want {
			t.Errorf("step %d shows %s", i, got)
		}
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

func TestExplainKnowsOfASpentBudget(t *testing.T) {
	const policy = `keys: [{name: k, hash: '%s', scopes: [operator.write], agent: a, sessions: per-user, user_budget: 100/month}]`
	dir := t.TempDir()
	ok(t, os.WriteFile(dir+"/policy.yaml", fmt.Appendf(nil, policy, authz.HashKey("k")), 0o600))
	db := must(store.Open(dir, time.Now(), nil))
	defer db.Close()
	db.Charge(store.Charge{Person: people.New(authz.HashKey("k"), "al"), Amount: store.Amount{Tokens: 100}, At: time.Now()})
	ok(t, db.Save())
	for args, want := range map[string]string{
		"chat.send --user al": "refused: chat.send\nreason: your token budget for this month is spent", "chat.send --user bo": "allowed", "chat.history --user al": "allowed",
	} {
		var out strings.Builder
		p := process{env: map[string]string{prefix + "STATE_DIR": dir, prefix + "POLICY_FILE": dir + "/policy.yaml"}, stdout: &out, stderr: &out}
		err := p.run(strings.Fields("explain --key k " + args))
		if !strings.HasPrefix(out.String(), want) || (err == nil) != (want == "allowed") {
			t.Errorf("%s: got %q and %v, want %q", args, &out, err, want)
		}
	}
}

func TestABillKeepsEveryoneWhoSpentInItsMonth(t *testing.T) {
	now, dir := time.Now(), t.TempDir()
	const policy = `keys: [{name: now-shared, hash: '%s', scopes: [operator.write], agent: a}]`
	ok(t, os.WriteFile(dir+"/policy.yaml", fmt.Appendf(nil, policy, authz.HashKey("shared")), 0o600))
	db := must(store.Open(dir, now, nil))
	defer db.Close()
	lastMonth := quota.Month.StartIn(now, time.UTC).AddDate(0, 0, -10)
	for _, spent := range []struct {
		key, user string
		at        time.Time
	}{{"alice", "", now}, {"shop", "ben", now}, {"shared", "", now}, {"earlier", "", lastMonth}} {
		db.Name(people.OfKey(authz.HashKey(spent.key)), spent.key)
		amount := store.Amount{Tokens: 10, Cost: quota.Dollar, Unpriced: 3}
		db.Charge(store.Charge{Person: people.New(authz.HashKey(spent.key), spent.user), User: spent.user, Amount: amount, At: spent.at})
	}
	ok(t, db.Save())
	for args, want := range map[string]string{
		"--csv":             `^month.*,revoked\n.*,alice,,mgu.*,10,1,3,true\n.*,now-shared,,mgu.*,10,1,3,false\n.*,shop,ben,mgu.*,10,1,3,true\n$`,
		"--key alice":       `^KEY.*\nalice \(revoked\) +10 +\$1.00\+ .*\n\nDays`,
		"--key shop --json": `"revoked":true`,
		"--csv --month " + lastMonth.Format("2006-01"): `^month.*\n.*,earlier,.*,true\n$`,
	} {
		var out strings.Builder
		p := process{env: map[string]string{prefix + "STATE_DIR": dir, prefix + "POLICY_FILE": dir + "/policy.yaml"}, stdout: &out, stderr: io.Discard}
		if err := p.run(strings.Fields("usage " + args)); err != nil || !regexp.MustCompile(want).MatchString(out.String()) {
			t.Errorf("usage %s: got %v and\n%s\nwant %s", args, err, &out, want)
		}
	}
}
