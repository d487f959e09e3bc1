package authz

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
)

func TestFormat3(t *testing.T) {
	p := policyOf(Config{Profile: Auto}, string(must(os.ReadFile("testdata/format3.yaml"))))
	alice, shop := p.KeyNamed("alice"), p.KeyNamed("storefront")
	got := fmt.Sprintln(alice.Sessions, alice.Budget.Tokens, alice.Budget.Per, alice.Rate, alice.Note, shop.Sessions, shop.Budget, shop.UserBudget)
	if got != "private 2500000 week 1000/d The tablet in the kitchen per-user 20M/month 50k/day\n" || !p.HasPeople("family") || p.HasPeople("main") {
		t.Errorf("got %s", got)
	}
	if d := p.Decide(Principal{Operator, Write, alice}, []byte("agents.files.get")); d.Reason != OutsidePerson {
		t.Errorf("a person reads the workspace: %+v", d)
	}
	kept, _ := p.Retain([]byte(shop.Hash.String()))
	if kept.KeyNamed("alice") != nil || kept.HasPeople("family") || kept.KeyNamed("storefront") == nil {
		t.Error("a key that is gone can still be found by its name, so its tokens would work")
	}
}

func TestFieldsForPeople(t *testing.T) {
	const bound = "scopes: [operator.write], agent: a, "
	for fields, want := range map[string]string{
		"scopes: [operator.write], sessions: private":                          "sessions needs agent",
		"scopes: [operator.write], sessions: shared":                           "sessions needs agent",
		"scopes: [operator.sessions.write], agent: a, sessions: private":       "needs to read",
		bound + "sessions: peruser":                                            "unknown sessions",
		bound + "sessions: ":                                                   "unknown sessions",
		bound + "budget: 1k/day":                                               "budget needs sessions: private or per-user",
		bound + "sessions: private, user_budget: 1k/day":                       "user_budget needs sessions: per-user",
		bound + "sessions: private, budget: []":                                "from 1 to 256",
		bound + "sessions: private, budget: [$1,000/month]":                    "in quotes",
		bound + "sessions: private, user_rate: 1/s":                            "user_rate needs sessions: per-user",
		bound + "sessions: private, users: [{match: a}]":                       "users needs sessions: per-user",
		bound + "sessions: per-user, users: [{blocked: true}]":                 "needs match",
		bound + "sessions: per-user, users: [{match: a, models: []}]":          "from 1 to 256",
		bound + "sessions: per-user, users: [{match: a, user_budget: $1/day}]": "unknown field",
		bound + "models: []":                                                   "from 1 to 256",
		bound + "models: [small]":                                              "exact provider/id",
		bound + "models: ['acme/*']":                                           "exact provider/id",
		"scopes: [operator.write], models: [a/b]":                              "models needs agent",
		bound + "sessions: private, budget: ":                                  "malformed budget",
	} {
		_, err := ParseFile("p", []byte("keys: [{name: k, hash: '"+HashKey("k").String()+"', "+fields+"}]"))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", fields, err)
		}
	}
}

func TestBudgetAmounts(t *testing.T) {
	for text, want := range map[string]int64{
		"1500/hour": 1500, "50k/day": 50_000, "50K / Day": 50_000, "2.5M/week": 2_500_000, "1.001k/month": 1001, "999999999999M/month": 999999999999e6,
		"1,000,000/month": 1e6, "1_000_000/month": 1e6, "1e6/day": 1e6, "1B/month": 1e9, "50k/d": 5e4, "50k per day": 5e4, "50k tokens/day": 5e4,
		"0/day": 0, "0.0k/day": 0, "1.500/day": 0, "1.000/day": 0, "-1/day": 0, "50k": 0, "50k/year": 0, "1.0001k/day": 0, "2000000000000M/day": 0,
	} {
		budget, err := parseBudget(text)
		if budget.Tokens != want || (err == nil) != (want > 0) {
			t.Errorf("%s: got %d, %v", text, budget.Tokens, err)
		}
		if again, _ := parseBudget(budget.String()); again != budget {
			t.Errorf("%s is written as %s", text, budget)
		}
	}
}

func TestPeriodsFollowTheUTCCalendar(t *testing.T) {
	at := must(time.Parse(time.RFC3339, "2028-01-01T00:30:00+02:00")) // a Friday, in UTC
	for period, want := range map[Period]string{
		Hour: "2027-12-31T22 2027-12-31T23", Day: "2027-12-31T00 2028-01-01T00", Week: "2027-12-27T00 2028-01-03T00", Month: "2027-12-01T00 2028-01-01T00",
	} {
		if got := period.Start(at).Format("2006-01-02T15 ") + period.Next(at).Format("2006-01-02T15"); got != want {
			t.Errorf("%s: got %s", period, got)
		}
	}
}

func TestDollarsAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		"$5/month": "$5/month", "$0.0005/hour": "$0.0005/hour", "5usd/month": "$5/month", "USD 5 / month": "$5/month", "$1,000/month": "$1000/month",
		"$2.5/day": "$2.50/day", "5$ a week": "$5/week", "$1.5k/mo": "$1500/month",
		"$5": "no period", "€5/month": "only in US dollars", "5 EUR/month": "only in US dollars", "£5/day": "only in US dollars", "CA$5/day": "only in US dollars",
		"/month": "shell has eaten", "0/month": "shell has eaten", ".50/day": "shell has eaten", "-bash.0005/hour": "shell has eaten", ",000/month": "shell has eaten",
		"$1,5/day": "decimals take a point", "$1.000/month": "group thousands", "$5/m": "minute or a month", "$5 tokens/day": "two units",
		"$0/day": "above 0", "$0.0000000001/day": "decimals", "$1e30/day": "too large", "5 requests/day": "by rate",
	} {
		budget, err := parseBudget(text)
		if got := fmt.Sprint(budget, err); !strings.Contains(got, want) || (err == nil) != strings.HasPrefix(want, "$") {
			t.Errorf("%s: got %s", text, got)
		}
	}
	for text, want := range map[string]string{"1,000/d": "1000/d", "1k per Hour": "1000/h", "60 requests/min": "60/m", "$5/day": "", "1/month": "", "1.5/s": ""} {
		if rate, err := parseRate(text); (err == nil) != (want != "") || err == nil && rate.String() != want {
			t.Errorf("%s: got %s, %v", text, rate, err)
		}
	}
}

func TestPeriodsFollowAZoneThroughSummerTime(t *testing.T) {
	for _, name := range []string{"Europe/Berlin", "Asia/Kathmandu", "America/Santiago", "America/Havana", "Asia/Beirut"} {
		zone := must(time.LoadLocation(name))
		for at := time.Date(2027, 1, 1, 0, 7, 0, 0, time.UTC); at.Year() == 2027; at = at.Add(50 * time.Minute) {
			for _, period := range []Period{Hour, Day, Week, Month} {
				start, next := period.StartIn(at, zone), period.NextIn(at, zone)
				begins := period == Hour || start.Add(-time.Second).Day() != start.Day()
				if at.Before(start) || !at.Before(next) || !period.StartIn(next, zone).Equal(next) || start.Minute() != 0 || !begins {
					t.Fatalf("%s: the %s of %s is from %s to %s", name, period, at, start, next)
				}
			}
		}
	}
}

func TestFormat4(t *testing.T) {
	p := policyOf(Config{Profile: Auto}, string(must(os.ReadFile("testdata/format4.yaml"))))
	kid, staff := p.KeyNamed("kid"), p.KeyNamed("staff")
	if got := fmt.Sprint(kid.Budgets, " ", kid.Budget, " ", kid.Models); got != "$1/day, 2M/month 2M/month [acme/small]" {
		t.Errorf("got %s", got)
	}
	const rest = `[group:staff *@example.com] map[node.invoke:map[command:["camera.snap"]] send:map[channel:["signal"] mediaUrl:[] to:["+15550100"]]] ` +
		`3 {"command":"system.run"} false`
	got := fmt.Sprint(staff.SignIn, " ", p.KeyNamed("doorbell").Params(), " ", len(p.Tests()), " ", string(p.Tests()[1].Params), " ",
		p.Decide(operator(Admin), []byte("config.get")).Allow)
	if got != rest {
		t.Errorf("got %s", got)
	}
	for user, want := range map[string]string{
		"eve@example.com": "{true 10/m $2/day [acme/small]}", "Eve@example.com": "{false 10/m $2/day [acme/small]}",
		"al@lab.example.com": "{false 60/m $20/day [acme/small acme/large]}", "al@lab.example.com.evil": "{false 10/m $2/day [acme/small]}",
	} {
		if got := fmt.Sprint(staff.LimitsFor(User{Name: user})); got != want {
			t.Errorf("%s: got %s", user, got)
		}
	}
}

func TestMatches(t *testing.T) {
	for _, c := range []struct {
		match Match
		user  User
		want  bool
	}{
		{"a*a", User{Name: "a"}, false}, {"a*a", User{Name: "aa"}, true}, {"*b*c", User{Name: "cbxc"}, true}, {"a?", User{Name: "ab"}, false},
		{"Al@*", User{Name: "aL@x", SignedIn: true}, true}, {"k@x", User{Name: "\u212a@x", SignedIn: true}, false},
		{"group:lab", User{SignedIn: true, Groups: []string{"x", "lab"}}, true}, {"group:lab", User{Name: "group:lab", SignedIn: true}, false},
		{"*@example.com", User{SignedIn: true}, false},
	} {
		if c.match.Matches(c.user) != c.want {
			t.Errorf("%s and %+v: want %v", c.match, c.user, c.want)
		}
	}
}

func TestFormat5(t *testing.T) {
	text := string(must(os.ReadFile("testdata/format5.yaml")))
	p := policyOf(Config{Profile: Auto}, text)
	zoe := p.KeyNamed("zoe")
	if !p.Exempts(zoe, ToolExemption("exec")) || !p.Exempts(zoe, PluginExemption("acme")) || !p.KeyNamed("yan").Trusted {
		t.Error("an exemption is lost")
	}
	if p.SolePerson("home") != zoe {
		t.Error("a newcomer takes the agent from the person whose notes it keeps")
	}
	retained, _ := p.Retain([]byte(text))
	shared := policyOf(Config{Profile: Auto}, strings.Replace(text, "sessions: private", "sessions: shared", 1))
	for _, c := range []struct {
		policy      *Policy
		key, method string
		want        Reason
	}{
		{p, "zoe", "chat.send", Allowed},
		{p, "yan", "chat.send", OthersNotes},
		{p, "yan", "sessions.patch", OthersNotes},
		{p, "yan", "chat.history", Allowed},
		{p, "yan", "chat.abort", Allowed},
		{p, "kiosk", "agent", OthersNotes},
		{p, "kiosk", "agents.files.get", OthersNotes},
		{retained, "yan", "chat.send", OthersNotes},
		{shared, "zoe", "chat.send", OthersNotes},
	} {
		key := c.policy.KeyNamed(c.key)
		if got := c.policy.Decide(Principal{Role: Operator, Scopes: key.Scopes, Key: key}, []byte(c.method)).Reason; got != c.want {
			t.Errorf("%s of %s: got %s, want %s", c.method, c.key, got, c.want)
		}
	}
	for _, bad := range []string{"notes: [{agent: a, key: b}]", "notes: [{agent: a, name: b}]", strings.Replace(text, "agent: shop, key", "agent: home, key", 1)} {
		if _, err := ParseFile("f", []byte(bad)); err == nil {
			t.Errorf("%s is taken", bad)
		}
	}
}
