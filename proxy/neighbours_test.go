package proxy_test

import (
	"fmt"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/proxy"
)

// besidePeople adds the key other, with the given fields, and signs it in.
func (c *crowd) besidePeople(fields string) (client, gateway *wire) {
	const file = "keys: [{name: k, hash: '%s', %s}, {name: other, hash: '%s', %s}]"
	c.SetPolicy(policyOf(authz.Config{Profile: authz.Auto}, fmt.Sprintf(file, authz.HashKey("k"), perUser, authz.HashKey("other"), fields)))
	client, gateway, _, _ = c.login("other")
	return client, gateway
}

func TestASharedKeyGetsNothingOfThePeopleBesideIt(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	shared, gateway := c.besidePeople(shop)
	for method := range strings.FieldsSeq("agents.workspace.list agents.workspace.get agents.files.list agents.files.get sessions.files.list sessions.files.get usage.cost") {
		shared.ask(method, "FORBIDDEN", "agent has people")
	}
	fork := `{"key":"agent:shop:fork","forkSource":{"sessionKey":"agent:shop:` + prefixOf("al") + `:main"}}`
	forkOfFork := `{"key":"agent:shop:again","forkSource":{"sessionKey":"agent:shop:fork"}}`
	c.describe("agent:shop:fork", fork)
	c.describe("agent:shop:again", forkOfFork)
	for _, request := range []string{`chat.history {"sessionKey":"fork"}`, `sessions.preview {"keys":["own","again"]}`, `sessions.create {"parentSessionKey":"again"}`,
		`chat.history {"sessionKey":"subagent:1"}`} {
		method, params, _ := strings.Cut(request, " ")
		shared.send(call("q", method, params))
		contains(t, shared.text(), "FORBIDDEN")
	}
	shared.send(req("q", "sessions.list"))
	gateway.text()
	gateway.send(`{"type":"event","event":"chat","payload":{"sessionKey":"agent:shop:again"}}`,
		result("1", `{"sessions":[`+fork+`,`+forkOfFork+`,{"key":"agent:shop:own"}]}`))
	contains(t, shared.text(), `"sessions":[{"key":"agent:shop:own"}]`, `"totalCount":1`)
}

func TestASearchTellsNothingOfWhatOthersWrote(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	al, own := c.join("al")
	var answers []string
	for i, scores := range [][2]float64{{1.5, 0.25}, {0.125, 7}} {
		al.send(call("q", "sessions.search", `{"query":"a b","limit":1}`))
		contains(t, own.text(), `"limit":25`)
		const hit = `{"sessionKey":"agent:shop:%s:main","messageId":"m%d","timestamp":%[2]d,"score":%v}`
		own.send(result(fmt.Sprint(i+1), `{"results":[`+fmt.Sprintf(hit, prefixOf("al"), 1, scores[0])+","+fmt.Sprintf(hit, prefixOf("al"), 2, scores[1])+`]}`))
		answers = append(answers, al.text())
	}
	if contains(t, answers[0], `"m2"`); answers[0] != answers[1] {
		t.Errorf("got %s", answers)
	}
	al.send(call("q", "sessions.resolve", `{"reference":{"key":"x","slug":"a-title"}}`))
	lacks(t, own.text(), "a-title")
}

func TestEachUserHasARecoveryScopeOfTheirOwn(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	scopes := map[string]bool{}
	for _, user := range []string{"al", "bo", "al"} {
		client := c.offer(`"token":"` + c.token(user, time.Hour) + `"`)
		gateway := c.accept()
		gateway.send(`{"type":"event","event":"connect.challenge","payload":{"nonce":"n","ts":1}}`)
		gateway.text()
		gateway.send(strings.Replace(keyHello, `"auth":{`, `"auth":{"recoveryScope":"same",`, 1))
		scopes[regexp.MustCompile(`"recoveryScope":"[^"]+"`).FindString(client.text())] = true
	}
	if len(scopes) != 2 {
		t.Errorf("two users have %v", scopes)
	}
}

func TestAPersonsEventsListHolds(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", events: [chat]")
	al, _ := c.join("al")
	c.emit("agent", "al", `"n":1`)
	c.emit("chat", "al", `"n":2`)
	al.expect(receivedAs("chat", `"n":2`, 1))
}

func TestTabsThatDoNotReadShareTheirEventsAndLearnOfTheEnd(t *testing.T) {
	c := newCrowd(t, proxy.Config{}, "")
	var tabs []*wire
	for range 30 {
		tab, _ := c.join("al")
		tabs = append(tabs, tab)
	}
	other, _ := c.join("bo")
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before := heap()
	large := `"state":"delta","text":"` + strings.Repeat("x", 250_000) + `"`
	for i := range 100 {
		if c.emit("chat", "al", large); i == 50 {
			c.emit("chat", "al", `"state":"final"`)
		}
	}
	c.emit("chat", "bo", `"n":1`)
	other.expect(receivedAs("chat", `"n":1`, 1))
	if held := heap() - before; held > 30<<20 { // each tab's own copies would be twice that
		t.Errorf("they hold %d bytes", held)
	}
	for !strings.Contains(tabs[0].text(), `"final"`) {
		continue
	}
}

func TestAKeyRunsOnlyItsModels(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", models: [a/small, a/medium], users: [{match: rich, models: [a/big]}]")
	c.say("models.list", `{"models":[{"provider":"a","id":"big","alias":"Rich One"},{"provider":"a","id":"small","alias":"wee"}]}`)
	c.describe("", `{"modelProvider":"a","model":"medium"}`)
	al, own := c.join("al")
	for _, request := range []string{
		call("q", "sessions.patch", `{"key":"s","model":"a/big"}`), call("q", "sessions.create", `{"model":"small"}`), call("q", "sessions.patch", `{"key":"s","model":"a/small@x"}`),
	} {
		al.send(request)
		contains(t, al.text(), "FORBIDDEN", "this key's models are a/small, a/medium")
	}
	for request, want := range map[string]string{
		call("q", "sessions.patch", `{"key":"s","model":null}`): `"model":"a/small"`, req("q", "sessions.create"): `"model":"a/small"`,
		send("hi"): "chat.send", send("see /model and /new"): "chat.send",
	} {
		al.send(request)
		contains(t, own.text(), want)
	}
	al.send(call("q", "sessions.delete", `{"key":"MAIN"}`)) // while those messages have no answer
	contains(t, al.text(), "UNAVAILABLE", "deleted at once")
	al.send(call("q", "models.list", `{"view":"all"}`))
	own.text()
	own.send(result("5", `{"models":[{"provider":"a","id":"big"},{"provider":"a","id":"small"}]}`))
	al.expect(result("q", `{"models":[{"provider":"a","id":"small"}]}`))

	// The owner has chosen another for this session.
	c.describe("", `{"modelProvider":"a","model":"big"}`)
	for resolved, want := range map[string]*wire{"small": own, "big": al} {
		c.say("sessions.patch", `{"resolved":{"modelProvider":"a","model":"`+resolved+`"}}`)
		al.send(send("hi"))
		contains(t, want.text(), map[string]string{"small": "chat.send", "big": "UNAVAILABLE"}[resolved])
		contains(t, c.lastCall("sessions.patch"), `"model":"a/small"`, prefixOf("al"))
	}

	for body, want := range map[string]string{`"al","model":"a/medium"`: "a/medium", `"al","model":"a/big"`: "a/small", `"rich"`: "a/big"} {
		c.post("/v1/chat/completions", bearer("k")+"\nX-OpenClaw-Model: a/huge\nX-OpenClaw-Session-Key: s", `{"user":`+body+`}`)
		if got := c.got().Header["X-Openclaw-Model"]; len(got) != 1 || got[0] != want {
			t.Errorf("%s runs %s", body, got)
		}
	}
	contains(t, c.post("/v1/embeddings", bearer("k"), `{"user":"al","model":"openclaw"}`), "403", "this key's models are")
	contains(t, c.post("/v1/embeddings", bearer("k"), `{"user":"al","model":"a/medium"}`), "200")
	if got := c.got().Header.Get("X-Openclaw-Model"); got != "a/medium" {
		t.Errorf("embeddings run on %q, want a/medium", got)
	}
	listing := c.fetch("GET /v1/models", bearer("k"), "")
	contains(t, listing, `"id":"a/small"`, `"id":"a/medium"`)
	lacks(t, listing, "big", "openclaw")
	contains(t, c.fetch("GET /v1/models/a%2Fbig", bearer("k")+"\nX-Methodgate-User: rich", ""), "200")
	contains(t, c.fetch("GET /v1/models/a%2Fbig", bearer("k"), ""), "404")
}
