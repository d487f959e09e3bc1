//go:build e2e

package e2e

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"strings"
	"sync"
	"testing"
	"time"

	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

// A firm is a gateway with its defaults and priced models, set up as doctor says, and its sidecar.
type firm struct {
	keyFile
	sidecar *launch.Sidecar
	restart func()
	keys    map[string]string
}

func TestMoney(t *testing.T) {
	t.Parallel()
	g := pricedGateway(t, "dear", `{"gateway":{"http":{"endpoints":{"chatCompletions":{"enabled":true},"responses":{"enabled":true}}}},"agents":{"defaults":{"models":{"anthropic/cheap":{},"anthropic/dear":{"alias":"rich"},"anthropic/free":{},"anthropic/plain":{},"anthropic/local":{}}}}}`)
	f := &firm{keyFile: g.keyFile(t), keys: map[string]string{}}
	const person = " --scopes write --openai --agent family --sessions private --budget $500/day"
	for name, flags := range map[string]string{
		"ann": person, "ben": person + " --models anthropic/cheap", "cy": person + " --models anthropic/cheap,anthropic/dear",
		"est": person + " --models anthropic/cheap", "unpriced": person + " --models anthropic/free",
		"kinds": person + " --models anthropic/cheap,anthropic/plain,anthropic/local,anthropic/free",
		"kiosk": " --scopes write --openai --agent family --models anthropic/cheap",
	} {
		f.keys[name] = f.key(t, "add "+name+flags)
	}
	f.patch(t)
	g.process.Stop()
	g.start(t)
	f.restart = func() { f.sidecar = g.sidecar(t, f.env...) } // which outlasts a subtest
	f.restart()
	t.Run("a day", f.testADay)
	t.Run("models", f.testModels)
	t.Run("commands", f.testCommands)
	t.Run("kinds of price", f.testKindsOfPrice)
	t.Run("no price", f.testNoPrice)
	t.Run("flood", f.testFlood)
	t.Run("estimates", f.testEstimates)
	t.Run("six at once", f.testSixAtOnce)
	t.Run("archives and forks", f.testArchivesAndForks)
	t.Run("logins", f.testLoginsOnHTTP) // last, since it changes the gateway's token
}

func (f *firm) as(t *testing.T, name string) *standin.Client {
	return connect(t, f.sidecar.URL(), withToken(f.keys[name]))
}

func (f *firm) post(t *testing.T, want int, name, body string, header ...string) string {
	t.Helper()
	return expect(t, want, "POST", "http://"+f.sidecar.Addr+"/v1/chat/completions", f.keys[name], body, header...)
}

type spending struct {
	Spent    int64
	Unpriced int64   `json:"unpriced_tokens"`
	USD      float64 `json:"cost_usd"`
}

func (f *firm) spending(t *testing.T, name string) spending {
	var keys []spending
	check(t, json.Unmarshal([]byte(f.methodgate(t, "usage --json --key "+name)), &keys))
	return keys[0]
}

func (f *firm) testADay(t *testing.T) {
	g := f.gateway
	picture := base64.StdEncoding.EncodeToString(drawPNG(64, false))
	for _, name := range []string{"ann", "ben", "cy"} {
		g.bill.take()
		c := f.as(t, name)
		converse(t, c, "main", "word-morning")
		converse(t, c, "main", "word-second")
		allowed(t, c, "chat.send", `{"sessionKey":"main","message":"word-photo","idempotencyKey":"photo",
			"attachments":[{"type":"image","mimeType":"image/png","content":"`+picture+`"}]}`)
		awaitReply(t, c, "photo")
		allowed(t, c, "sessions.create", `{"key":"copy","parentSessionKey":"main","fork":true}`)
		converse(t, c, "copy", "word-fork")
		f.post(t, 200, name, completion("openclaw", "stream", true))
		f.post(t, 200, name, completion("anthropic/dear", "plain", false))
		expect(t, 200, "POST", "http://"+f.sidecar.Addr+"/v1/responses", f.keys[name], `{"input":"word-response"}`)

		// While the sidecar is dead, a run ends, and the owner resets its session.
		allowed(t, c, "chat.send", `{"sessionKey":"copy","message":"word-slow","idempotencyKey":"slow"}`)
		kill(t, f.sidecar)
		owner := connect(t, g.url(), paired("operator", admin))
		session := `"agent:family:` + field(t, f.methodgate(t, "usage --json --key "+name), "prefix") + `:copy"`
		eventually(t, "the run", func() bool {
			return strings.Contains(allowed(t, owner, "chat.history", `{"sessionKey":`+session+`}`), "heard-slow")
		})
		allowed(t, owner, "sessions.reset", `{"key":`+session+`}`)
		f.restart()
		awaitCounting(t, f.sidecar)
		converse(t, f.as(t, name), "copy", "word-evening")

		time.Sleep(3 * time.Second) // for a call that nobody sees, or a second charge
		var billed spending
		calls := g.bill.take()
		for _, made := range calls {
			billed.Spent += callTokens
			billed.USD += map[string]float64{"cheap": 0.0074, "dear": 0.74}[made.model]
		}
		if got := f.spending(t, name); got.Spent != billed.Spent || math.Abs(got.USD-billed.USD) > 1e-9 {
			t.Errorf("%s is charged %v and billed %v, for %v", name, got, billed, calls)
		}
	}
}

// testModels tries each way of choosing the dear model, which is also the agent's default.
func (f *firm) testModels(t *testing.T) {
	owner := connect(t, f.url(), paired("operator", admin))
	for _, name := range []string{"ben", "kiosk"} {
		f.bill.take()
		c := f.as(t, name)
		turns := 0
		try := func(method, session, members string) {
			turns++
			id := fmt.Sprint(name, turns)
			if call(t, c, method, fmt.Sprintf(`{"sessionKey":%q,"idempotencyKey":%q,%s}`, session, id, members)).OK {
				allowed(t, c, "agent.wait", `{"runId":"`+id+`"}`)
			}
		}
		for i, dear := range []string{"anthropic/dear", "dear", "rich", " RICH ", "anthropic/dear@default", "ANTHROPIC/Dear"} {
			for _, method := range []string{"sessions.create", "sessions.patch"} {
				if answer := call(t, c, method, fmt.Sprintf(`{"key":"m","model":%q}`, dear)); answer.OK {
					t.Errorf("%s takes %s", method, dear)
				}
			}
			if i < 3 {
				f.post(t, 200, name, completion(dear, "body", false), "X-OpenClaw-Model: "+dear)
			}
		}
		for _, members := range []string{`"message":"word-plain"`, `"message":"/model dear"`, `"message":"word-x /model rich y"`, `"message":"word-x /rich y"`} {
			try("chat.send", "m", members)
		}
		try("agent", "m", `"message":"word-x","model":"dear","provider":"anthropic"`)
		try("agent", "fresh", `"message":"word-x"`)
		call(t, c, "sessions.create", `{"message":"word-created"}`)
		call(t, c, "sessions.patchMany", `{"targets":[{"key":"m"}],"patch":{"model":"anthropic/dear"}}`)
		call(t, c, "tools.invoke", `{"name":"session_status","sessionKey":"m","args":{"model":"anthropic/dear"}}`)

		session := "agent:family:m"
		if name == "ben" {
			session = "agent:family:" + field(t, f.methodgate(t, "usage --json --key ben"), "prefix") + ":m"
		}
		choose := func() { allowed(t, owner, "sessions.patch", `{"key":"`+session+`","model":"anthropic/dear"}`) }
		choose()
		allowed(t, c, "sessions.create", `{"key":"forked","parentSessionKey":"m","fork":true}`)
		converse(t, c, "forked", "word-forked")
		converse(t, c, "m", "word-chosen")
		choose()
		f.post(t, 200, name, completion("openclaw", "chosen", false), "X-OpenClaw-Session-Key: m")

		time.Sleep(2 * time.Second)
		calls := f.bill.take()
		for _, made := range calls {
			if made.model != "cheap" || len(calls) < 8 {
				t.Fatalf("%s has made the calls %v", name, calls)
			}
		}
		for _, listing := range []string{
			allowed(t, c, "models.list"), allowed(t, c, "models.list", `{"view":"all"}`),
			expect(t, 200, "GET", "http://"+f.sidecar.Addr+"/v1/models", f.keys[name], ""),
		} {
			if !strings.Contains(listing, "cheap") || strings.Contains(listing, "dear") {
				t.Errorf("%s is shown %s", name, listing)
			}
		}
	}
}

// testEstimates holds what a call that reported nothing is charged against what the provider would bill.
func (f *firm) testEstimates(t *testing.T) {
	c := f.as(t, "est")
	converse(t, c, "first", "word-first")
	time.Sleep(time.Second)
	hangUp := func(messages string, after int64) func() {
		return func() {
			stream := request(t, "POST", "http://"+f.sidecar.Addr+"/v1/chat/completions", f.keys["est"], `{"stream":true,"messages":[`+messages+`]}`)
			defer stream.Body.Close()
			if start, _ := io.ReadAll(io.LimitReader(stream.Body, after)); int64(len(start)) < after {
				t.Fatalf("the stream has ended: %s", start)
			}
		}
	}
	user := func(content string) string { return `{"role":"user","content":` + content + `}` }
	picture := "data:image/png;base64," + base64.StdEncoding.EncodeToString(drawPNG(600, true))
	for what, do := range map[string]func(){
		"a hang-up":        hangUp(user(`"word-endless"`), 1000),
		"a system message": hangUp(`{"role":"system","content":"`+strings.Repeat("many words ", 36_000)+`"},`+user(`"word-endless"`), 1000),
		"a long reply":     hangUp(user(`"word-torrent"`), 200_000),
		"a picture":        hangUp(user(`[{"type":"text","text":"word-endless"},{"type":"image_url","image_url":{"url":"`+picture+`"}}]`), 1000),
		"no usage":         func() { converse(t, c, "quiet", "word-nousage") },
		"an abort": func() {
			allowed(t, c, "chat.send", `{"sessionKey":"cut","message":"word-torrent","idempotencyKey":"cut"}`)
			awaitEvent(t, c, "agent", `"runId":"cut"`, "torrent30")
			allowed(t, c, "chat.abort", `{"sessionKey":"cut"}`)
		},
	} {
		f.bill.take()
		before, dollarsBefore := f.spent(t, "est"), f.spending(t, "est").USD
		do()
		var calls []modelCall
		eventually(t, "the cost of "+what, func() bool {
			calls = append(calls, f.bill.take()...)
			return calls != nil && f.spent(t, "est") > before
		})
		time.Sleep(2 * time.Second)
		charged, billed := f.spent(t, "est")-before, int64(calls[0].tokens)
		if t.Logf("%s: charged %d, billed %d", what, charged, billed); charged > 2*billed || billed > 2*charged {
			t.Errorf("the estimate for %s is out by more than a factor of two", what)
		}
		if price := 1e6 * (f.spending(t, "est").USD - dollarsBefore) / float64(charged); price < 10 || price > 100 {
			t.Errorf("%s costs $%.0f a million tokens, which is not the price of the model that ran", what, price)
		}
	}
	before := f.spent(t, "est")
	f.post(t, 400, "est", `{"messages":[]}`)
	call(t, c, "chat.send", `{"sessionKey":"none","message":"","idempotencyKey":"none"}`)
	time.Sleep(4 * time.Second)
	if charged := f.spent(t, "est") - before; charged != 0 {
		t.Errorf("calls that never reached the provider cost %d", charged)
	}
}

func (f *firm) testSixAtOnce(t *testing.T) {
	// The gateway itself fails some of the calls that make one session at the same moment.
	contains(t, sdkSays(t, f.sidecar.Addr, f.keys["ann"], "u", "word-first"), "heard-first")
	var calls sync.WaitGroup
	for i := range 6 {
		calls.Go(func() {
			contains(t, sdkSays(t, f.sidecar.Addr, f.keys["ann"], fmt.Sprint("u", i), "word-slow"), "heard-slow")
		})
	}
	calls.Wait()
	if refusals := f.sidecar.Stdout.String(); strings.Contains(refusals, `"key":"ann"`) {
		t.Errorf("a call was refused:\n%s", refusals)
	}
}

func (f *firm) testArchivesAndForks(t *testing.T) {
	owner, ann, kiosk := connect(t, f.url(), paired("operator", admin)), f.as(t, "ann"), f.as(t, "kiosk")
	head := "agent:family:" + field(t, f.methodgate(t, "usage --json --key ann"), "prefix") + ":"
	converse(t, ann, "main", "annsecret word-before")
	f.post(t, 200, "ann", completion("openclaw", "before", false), "X-OpenClaw-Session-Key: box")
	for _, name := range []string{"main", "box"} {
		id := field(t, allowed(t, owner, "sessions.describe", `{"key":"`+head+name+`"}`), "sessionId")
		allowed(t, owner, "sessions.patch", `{"key":"`+head+name+`","archived":true,"expectedSessionId":"`+id+`"}`)
	}
	time.Sleep(time.Second)
	converse(t, ann, "main", "word-after")
	contains(t, f.post(t, 200, "ann", completion("openclaw", "after", false), "X-OpenClaw-Session-Key: box"), "heard-after")

	fork := field(t, allowed(t, owner, "sessions.create", `{"agentId":"family","parentSessionKey":"`+head+`main","fork":true}`), "key")
	seen := string(call(t, kiosk, "chat.history", `{"sessionKey":"`+fork+`"}`).Raw) + allowed(t, kiosk, "sessions.list", `{"includeLastMessage":true}`) +
		allowed(t, kiosk, "sessions.search", `{"query":"annsecret"}`) + string(call(t, kiosk, "agents.workspace.list", `{"agentId":"family"}`).Payload)
	if strings.Contains(seen, "annsecret") || strings.Contains(seen, "heard-after") || strings.Contains(seen, "AGENTS.md") {
		t.Errorf("a shared key sees %s", seen)
	}
}

// testLoginsOnHTTP counts the logins for many requests at once, and sees that a stale token then locks nobody out.
func (f *firm) testLoginsOnHTTP(t *testing.T) {
	f.sidecar.Stop()
	line := newTap(t, f.addr())
	keys := f.gateway.keyFile(t)
	key := keys.key(t, "add api --scopes write --openai")
	s := f.gateway.sidecar(t, append(keys.env, "METHODGATE_UPSTREAM="+line.addr)...)
	crowd := func(each, want int) {
		var clients sync.WaitGroup
		for range 16 {
			clients.Go(func() {
				for range each {
					expect(t, want, "GET", "http://"+s.Addr+"/v1/models", key, "")
				}
			})
		}
		clients.Wait()
	}
	crowd(20, 200)
	logins := strings.Count(line.String(), "connect.challenge")
	if t.Logf("%d logins for 320 requests", logins); logins >= 25 {
		t.Error("that is too many")
	}

	owner := func() bool {
		status, _ := fetch(t, "GET", "http://"+f.addr()+"/v1/models", "another-token", "")
		return status == 200
	}
	f.shell(t, "openclaw config set gateway.auth.token another-token")
	logs(t, &f.process.Stdout, "gateway.auth.token")
	time.Sleep(3 * time.Second)
	if !owner() {
		t.Fatalf("the gateway has not taken its new token:\n%s", &f.process.Stdout)
	}
	crowd(3, 503)
	if !owner() {
		t.Error("the sidecar has locked its address out")
	}
}
