package authz

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestFormat3(t *testing.T) {
	p := policyOf(Config{Profile: Auto}, string(must(os.ReadFile("testdata/format3.yaml"))))
	alice, shop := p.KeyNamed("alice"), p.KeyNamed("storefront")
	got := fmt.Sprintln(alice.Sessions, alice.Budgets[0].Tokens, alice.Budgets[0].Per, alice.Rate, alice.Note, shop.Sessions, shop.Budgets, shop.UserBudgets)
	if got != "private 2500000 week 1000/d The tablet in the kitchen per-user 20M/month 50k/day\n" || !p.HasPeople("family") || p.HasPeople("main") {
		t.Errorf("got %s", got)
	}
	if d := p.Decide(Principal{Operator, Write, alice}, []byte("usage.cost")); d.Reason != OutsidePerson {
		t.Errorf("a person reads the agent's spending: %+v", d)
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

func TestFormat4(t *testing.T) {
	p := policyOf(Config{Profile: Auto}, string(must(os.ReadFile("testdata/format4.yaml"))))
	kid, staff := p.KeyNamed("kid"), p.KeyNamed("staff")
	if got := fmt.Sprint(kid.Budgets, " ", kid.Budgets.InTokens(), " ", kid.Models); got != "$1/day, 2M/month 2M/month [acme/small]" {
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
	earlier := p.Key(p.KeyNamed("kiosk").Previous[0].Hash)
	if earlier.Name != "kiosk" || earlier.Expires.Unix() != 1798859045 || p.SharedTokenKey() != p.KeyNamed("old") {
		t.Errorf("an earlier secret or the shared token is lost: got %+v and %+v", earlier, p.SharedTokenKey())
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
