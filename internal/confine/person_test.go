package confine

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/tsv"
)

func seeded(t *testing.T) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "5000", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			t.Fatal(err)
		}
	}
}

func TestSessionNamesNeverChange(t *testing.T) {
	text, err := os.ReadFile("../../authz/testdata/sessions1.tsv")
	rows := 0
	for row := range tsv.Rows(string(text)) {
		rows++
		if got, _ := ForPerson("shop", people.New(authz.HashKey(row[0]), row[1]), "").SessionKey(row[2]); got != row[3] {
			t.Errorf("%s: got %s", row, got)
		}
	}
	if err != nil || rows == 0 {
		t.Fatal(err)
	}
}

// TestTheMappingIsOneToOne holds any two names of any two people against each other, as
// the gateway would read them.
func TestTheMappingIsOneToOne(t *testing.T) {
	seeded(t)
	parts := rapid.SampledFrom([]string{
		"main", "x", "X", ":", " ", "\ufeff", "\u212a", "İ", "dashboard:", "Dashboard:", "agent:shop:", "agent:main:", "subagent:", "cron:", "../", "mgu", "\"",
		alice().prefix, bobsPrefix() + ":", strings.ToUpper(bobsPrefix()),
	})
	read := func(key string) string { return strings.ToLower(strings.TrimRightFunc(key, trimmedByJavaScript)) }
	rapid.Check(t, func(t *rapid.T) {
		var users, names, keys [2]string
		for i := range keys {
			users[i] = rapid.SampledFrom([]string{"alice", "Alice", "bob", ""}).Draw(t, "user")
			caller := ForPerson("shop", people.New([32]byte{1}, users[i]), "")
			name := strings.Join(rapid.SliceOfN(parts, 0, 4).Draw(t, "name"), "")
			key, ok := caller.SessionKey(name)
			if !ok {
				return
			}
			names[i], keys[i] = read("agent:shop:"+strings.TrimPrefix(name, "agent:shop:")), read(key)
			if person, _ := people.OfSession([]byte(keys[i])); person != caller.Person || !caller.owns([]byte(keys[i])) || shop().owns([]byte(keys[i])) {
				t.Fatalf("%q leaves its prefix as %q", name, key)
			}
			if back := string(caller.Unprefix([]byte(keys[i]))); back != names[i] {
				t.Fatalf("%q comes back as %q", name, back)
			}
			if shared, ok := shop().SessionKey(key); ok {
				t.Fatalf("a shared key can name %q", shared)
			}
		}
		if same := users[0] == users[1] && names[0] == names[1]; same != (keys[0] == keys[1]) {
			t.Fatalf("%q of %q become %q", names, users, keys)
		}
	})
}

func TestPeopleOfOtherKeysAreOthers(t *testing.T) {
	a, b := people.New([32]byte{1}, "al"), people.New([32]byte{2}, "al")
	if a == b || a.Key() == b.Key() || a.Key() != people.New([32]byte{1}, "").Key() || a.Key() == a {
		t.Errorf("got %s and %s", a, b)
	}
}

func TestPagesThatTheSidecarCuts(t *testing.T) {
	beside := New("shop", [32]byte{}, BesidePeople)
	for _, c := range []struct {
		caller                     *Confinement
		method, params, sent, want string
	}{
		{beside, "sessions.list", `{"limit":1,"offset":1}`, `"limit":5000`, `s1"}],"totalCount":3,"count":1,"limitApplied":1,"nextOffset":2,"hasMore":true,"offset":1}`},
		{beside, "sessions.list", `{"offset":9}`, `"limit":5000`, `{"sessions":[],"totalCount":3,"count":0,"limitApplied":100,"nextOffset":null,"hasMore":false`},
		{alice(), "sessions.list", `{"search":" S2"}`, `"limit":5000`, `s2"}],"totalCount":1,"count":1`},
		{alice(), "sessions.list", `{"limit":7}`, `"limit":7`, `s2"}],"totalCount":3,"count":3}`},
	} {
		rows := []string{`{"key":"agent:shop:` + bobsPrefix() + `:s2"}`}
		for i := range 3 {
			key, _ := c.caller.SessionKey(fmt.Sprint("s", i))
			rows = append(rows, `{"key":"`+key+`"}`)
		}
		const secret = "owners"
		checked, _ := c.caller.Request(targets.Lookup([]byte(c.method)), rawjson.Value(c.params), heard)
		got, _ := c.caller.Answer(checked.Call, rawjson.Value(`{"sessions":[`+strings.Join(rows, ",")+`],"totalCount":4,"`+secret+`":1}`))
		sent := string(checked.Params.Value())
		if !strings.Contains(sent, c.sent) || strings.Contains(sent, "offset") || !strings.Contains(string(got), c.want) || strings.Contains(string(got), secret) {
			t.Errorf("%s is sent as %s, and gives %s", c.params, sent, got)
		}
	}
}

func TestErrorsAndSubAgentsTellOfNobodyElse(t *testing.T) {
	resolve, _ := request(alice(), "sessions.resolve", "", "")
	_, foreign := alice().Answer(resolve.Call, rawjson.Value(`{"ok":true,"key":"agent:shop:main"}`))
	if missing := alice().Error(resolve.Call, rawjson.Value(`{"message":"No session found: abc"}`)); missing.Get("message").Text() != foreign.Message {
		t.Errorf("another's session gives %v, and none %v", foreign, missing)
	}
	for prefix, hidden := range map[string]bool{bobsPrefix(): true, alice().prefix: false} {
		if got := alice().Error(resolve.Call, rawjson.Value(`{"message":"busy with `+prefix+`:x"}`)); strings.Contains(string(got), "busy") == hidden {
			t.Errorf("an error about %s gives %v", prefix, got)
		}
	}
	child := `{"sessionKey":"agent:shop:subagent:1","spawnedBy":"agent:shop:` + bobsPrefix() + `:main"}`
	if _, hears := shop().Event([]byte("chat"), rawjson.Value(child)); hears {
		t.Error("a shared key hears a person's sub-agent")
	}
	if _, ok := New("shop", [32]byte{}, BesidePeople).SessionKey(" SubAgent:1"); ok {
		t.Error("a shared key can enter a sub-agent that may be a person's")
	}
	if _, refused := shop().ResolveSession(Completion{Kind: ChatCompletion, User: "x:" + bobsPrefix() + ":"}); refused == nil {
		t.Error("a shared key can make a session that a person's listing would count")
	}
}
