package main

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

func TestUsageShowsNamesAsText(t *testing.T) {
	now := time.Date(2027, 1, 15, 9, 0, 0, 0, must(time.LoadLocation("Asia/Tokyo")))
	key := &authz.Key{Name: "shop", Sessions: authz.PerUser, UserBudgets: quota.Budgets{{Cost: quota.Dollar, Per: quota.Day}}}
	dir := t.TempDir()
	db := must(store.Open(dir, now, nil))
	defer db.Close()
	var prefixes []string
	for i, user := range []string{"山田", "a\x1b[2J\n\tb\u202e", ""} {
		person := people.New(key.Device, fmt.Sprint(i))
		prefixes = append(prefixes, fmt.Sprint("P", i, strings.Repeat("_", 33)), person.String())
		tokens := int64(1250 - 500*i)
		db.Charge(store.Charge{Person: person, User: user, Amount: store.Amount{Tokens: tokens, Cost: quota.Money(tokens * 1e6)}, At: now})
	}
	newYear := time.Date(2027, 1, 1, 0, 0, 0, 0, now.Location())
	db.Charge(store.Charge{Person: people.New(key.Device, "0"), Amount: store.Amount{Tokens: 7, Cost: 5, Unpriced: 2}, At: newYear.Add(-time.Second)})
	ok(t, db.Save())
	var out strings.Builder
	ok(t, printUsage(&out, usageOf([]*authz.Key{key}, must(store.Read(dir)), view{now: now}), "Asia/Tokyo"))
	want := `KEY   TOKENS  COST   BUDGET  USED               RENEWS (Asia/Tokyo)  PREFIX                               USER
shop  2250    $2.25  -       -                  2027-02-01 00:00     -                                    (all)
shop  1250    $1.25  $1/day  [##########] 125%  2027-01-16 00:00     P0_________________________________  "山田"
shop  750     $0.75  $1/day  [#######...]  75%  2027-01-16 00:00     P1_________________________________  "a\x1b[2J\n\tb\u202e"
shop  250     $0.25  $1/day  [##........]  25%  2027-01-16 00:00     P2_________________________________  (unknown)
`
	if out.String() != strings.NewReplacer(prefixes...).Replace(want) {
		t.Errorf("got\n%s", &out)
	}
	out.Reset()
	ok(t, printCSV(&out, usageOf([]*authz.Key{key}, must(store.Read(dir)), must(viewOf("2026-12", true, now))), "2026-12"))
	if want := "2026-12,shop,山田," + prefixes[1] + ",7,0.000000005,2,false\n"; !strings.Contains(out.String(), want) {
		t.Errorf("last month is\n%s", &out)
	}
	for _, month := range []string{"2026-11", "2027-02", "January"} {
		if _, err := viewOf(month, false, now); err == nil {
			t.Errorf("%s would show as nothing spent", month)
		}
	}
}

func TestUsageShowsTheBudgetOfAUsersGroup(t *testing.T) {
	const policy = `keys: [{name: staff, hash: '%s', scopes: [operator.write], agent: a, sessions: per-user, sign_in: ["*"],
		user_budget: $2/day, users: [{match: "group:lab-*", budget: $20/day}]}]`
	file := must(authz.ParseFile("policy.yaml", fmt.Appendf(nil, policy, authz.HashKey("k"))))
	key := must(authz.NewPolicy(authz.Config{File: file})).KeyNamed("staff")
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
		shown := usageOf([]*authz.Key{key}, must(store.Read(dir)), view{now: now})
		if got := shown[0].Users[0].Budgets[0].Budget.String(); got != step.want {
			t.Errorf("step %d shows %s", i, got)
		}
	}
}

func TestANameStaysTextInASpreadsheet(t *testing.T) {
	for name, want := range map[string]string{
		"=1+1": "'=1+1", "+1555": "'+1555", "-2": "'-2", "@SUM(A1)": "'@SUM(A1)", "007": "'007", "\t=1": `'\t=1`, " =1": "' =1", "＝1": "'＝1",
		"x;=1": "x;'=1", "TRUE": "'TRUE", "Mar1": "'Mar1", "maria@example.com": "maria@example.com", `Zoë "Z"`: `Zoë "Z"`,
	} {
		if got := asText(name); got != want {
			t.Errorf("%q becomes %q", name, got)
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
		"--key alice":       `^KEY.*\nalice \(revoked\) +10 +\$1.00 \+ 3 unpriced .*\n$`,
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
