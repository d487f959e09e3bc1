package authz

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"methodgate/internal/usage/quota"
)

func TestFormat6(t *testing.T) {
	text := string(must(os.ReadFile("testdata/format6.yaml")))
	p := policyOf(Config{}, text)
	zoe, staff := p.KeyNamed("zoe"), p.KeyNamed("staff")
	if p.Profile() != Auto || policyOf(Config{Profile: Baseline}, text).Profile() != Baseline || zoe.Jobs != 10 {
		t.Errorf("the profile is %s, or wins over the environment's; or the jobs are %d", p.Profile(), zoe.Jobs)
	}

	noon := time.Date(2027, 1, 15, 12, 0, 0, 0, time.UTC)
	ofUser := func(user User) quota.Budgets { return staff.UserBudgetsAt(user, staff.LimitsFor(user).Budgets, noon) }
	for _, c := range []struct {
		got  quota.Budgets
		want string
	}{
		{zoe.BudgetsAt(noon), "$3/day $12.50/month 5k/day"},
		{zoe.BudgetsAt(noon.In(time.FixedZone("", 3600))), "$3.50/day $12.50/month 5k/day"},
		{zoe.BudgetsAt(noon.AddDate(0, 0, 1)), "$1/day $12.50/month 5k/day"},
		{zoe.BudgetsAt(noon.AddDate(0, 1, 0)), "$1/day $10/month 5k/day"},
		{staff.BudgetsAt(noon), "1M/day"},
		{ofUser(User{Name: "Ben@example.com"}), "52k/day"},
		{ofUser(User{Name: "ben@example.com"}), "2k/day"},
		{ofUser(User{Name: "ben@example.com", SignedIn: true}), "52k/day"},
		{ofUser(User{Name: "cy@example.com", SignedIn: true}), "2k/day"},
		{zoe.UserBudgetsAt(User{}, zoe.Budgets, noon), "$1/day $10/month 5k/day"},
	} {
		if got := strings.Trim(fmt.Sprint([]quota.Budget(c.got)), "[]"); got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}

	for good, bad := range map[string]string{
		"profile: auto": "profile: autp", "user: Ben@example.com": `user: ""`, "amount: 50k": "amount: 50k/day", "amount: $2, ": "",
		"at: 2027-01-14T23:30:00Z": "at: today", "amount: $0.50": "amount: $-1", "{user:": "{name:",
	} {
		if _, err := ParseFile("f", []byte(strings.Replace(text, good, bad, 1))); err == nil {
			t.Errorf("%q is taken in place of %q", bad, good)
		}
	}
}
