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
		"scopes: [operator.write], sessions: private":                    "sessions needs agent",
		"scopes: [operator.write], sessions: shared":                     "sessions needs agent",
		"scopes: [operator.sessions.write], agent: a, sessions: private": "needs to read",
		bound + "sessions: peruser":                                      "unknown sessions",
		bound + "sessions: ":                                             "unknown sessions",
		bound + "budget: 1k/day":                                         "budget needs sessions: private or per-user",
		bound + "sessions: private, user_budget: 1k/day":                 "user_budget needs sessions: per-user",
		bound + "sessions: private, budget: ":                            "malformed budget",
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
		"0/day": 0, "0.0k/day": 0, "1.500/day": 0, "1,500/day": 0, "-1/day": 0, "1e3/day": 0, "50k": 0, "50k/year": 0, "1.0001k/day": 0, "1000000000000M/day": 0,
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
