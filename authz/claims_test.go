package authz_test

import (
	"testing"
	"time"

	"methodgate/authz"
)

func TestOnlyAStricterRuleNeedsAnUnknownClaim(t *testing.T) {
	const common = "scopes: [operator.write], agent: a, sessions: per-user, user_budget: $2/day, user_rate: 10/min, models: [p/a, p/b]"
	unknown := authz.User{Name: "sub:1", SignedIn: true, Groups: []string{"staff"}, MoreGroups: true, NoAddress: true}
	for _, c := range []struct {
		earlier, rules string
		want           authz.Match
	}{
		{"", "{match: group:x, blocked: true}", "group:x"},
		{"", "{match: group:x, budget: $1/day}", "group:x"},
		{"", "{match: group:x, budget: $9/month}", "group:x"},
		{"", "{match: group:x, budget: 9M/day}", "group:x"},
		{"", "{match: group:x, rate: 9/min}", "group:x"},
		{"", "{match: group:x, models: [p/a]}", "group:x"},
		{"", "{match: group:x, budget: $3/day, rate: 1/s, models: [p/a, p/b, p/c]}", ""},
		{"", "{match: group:staff, budget: $9/day}, {match: group:x, blocked: true}", ""},
		{"", "{match: group:x, budget: $3/day}, {match: group:staff, budget: $9/day}", "group:x"},
		{"", "{match: a@x, blocked: true}", "a@x"},
		{"", "{match: 'sub:2*', blocked: true}, {match: al, blocked: true}", ""},
		{common, "", ""},
		{common + ", budget: $5/day", "", "group:x"},
		{common + ", users: [{match: group:y, blocked: true}]", "", "group:x"},
		{"scopes: [operator.read], agent: a, sessions: per-user", "", "group:x"},
	} {
		text := "keys:\n"
		if c.earlier != "" {
			text += "- {name: first, sign_in: group:x, hash: '" + authz.HashKey("first").String() + "', " + c.earlier + "}\n"
		}
		text += "- {name: k, sign_in: group:staff, hash: '" + authz.HashKey("k").String() + "', " + common
		if c.rules != "" {
			text += ", users: [" + c.rules + "]"
		}
		file, err := authz.ParseFile("", []byte(text+"}"))
		if err != nil {
			t.Fatal(err)
		}
		policy, _ := authz.NewPolicy(authz.Config{File: file})
		key := policy.KeyNamed("k")
		if got := policy.Undecided(key, unknown, time.Now()); got != c.want {
			t.Errorf("%s %s: got %q, want %q", c.earlier, c.rules, got, c.want)
		}
		if got := policy.Undecided(key, authz.User{Name: "b@x", SignedIn: true, Groups: unknown.Groups}, time.Now()); got != "" {
			t.Errorf("%s %s: got %q for someone whose claims are known", c.earlier, c.rules, got)
		}
	}
}
