//go:build e2e

package e2e

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"methodgate/authz"
	"methodgate/internal/testrig/launch"
)

func TestBudgets(t *testing.T) {
	t.Parallel()
	g := peopleGateway(t, `{"agents":{"entries":{"shop":{"tools":{"allow":["read","sessions_spawn"]}}}}}`)
	t.Run("running out", g.testRunningOut)
	t.Run("estimates", g.testEstimates)
	t.Run("in flight", g.testInFlight)
	t.Run("exact", g.testExactTotals) // last, since it restarts the gateway
}

// spent returns what methodgate usage shows for a key.
func (f keyFile) spent(t testing.TB, key string) int64 {
	var keys []struct{ Spent int64 }
	check(t, json.Unmarshal([]byte(f.methodgate(t, "usage --json --key "+key)), &keys))
	return keys[0].Spent
}

func kill(t *testing.T, s *launch.Sidecar) {
	check(t, s.Cmd.Process.Kill())
	<-s.Exited
}

func awaitCounting(t testing.TB, s *launch.Sidecar) {
	t.Helper()
	eventually(t, "the catch-up", func() bool { return must(s.Scrape(t.Context())).Sum("methodgate_usage_counting") == 1 })
}

func (g *gateway) testRunningOut(t *testing.T) {
	f := g.keyFile(t)
	key := f.key(t, "add store --scopes write --openai --agent shop --unlock tool:sessions_spawn --sessions per-user --budget 1M/month --user-budget 2k/month")
	s := g.sidecar(t, f.env...)
	const out = "your token budget for this month is spent; it renews on 1 "
	uma, vic := f.methodgate(t, "token store uma"), f.methodgate(t, "token store vic")
	ui := openPage(t, s.Addr, "http://"+s.Addr+"/#token="+uma)
	ui.chat("word-one", "heard-one")
	contains(t, sdkSays(t, s.Addr, key, "uma", "word-two"), "heard-two")
	eventually(t, "the count", func() bool { return f.spent(t, "store") == 2*callTokens })
	ui.shows("You have used 2020 of 2k tokens") // once it has connected again
	ui.chat("word-three", out)
	contains(t, sdkSays(t, s.Addr, key, "uma", "word-three"), "RateLimitError insufficient_quota", out)
	logs(t, &s.Stdout, `"user":"uma"`, `"code":"budget_spent"`, `"rule":"key user_budget"`)
	if tries := must(s.Scrape(t.Context())).Sum("methodgate_http_requests_total", "budget_spent"); tries != 1 {
		t.Errorf("the library tried %v times", tries)
	}
	openPage(t, s.Addr, "http://"+s.Addr+"/#token="+vic).chat("word-four", "heard-four")

	kill(t, s)
	s = g.sidecar(t, f.env...)
	contains(t, sdkSays(t, s.Addr, key, "uma", "word-five"), out)
	c := connect(t, s.URL(), withToken(uma))
	if answer := call(t, c, "chat.send", `{"sessionKey":"main","message":"x","idempotencyKey":"x"}`); answer.Error.Details.Code != "BUDGET_SPENT" {
		t.Errorf("after the restart: %s", answer.Raw)
	}
	contains(t, allowed(t, c, "chat.history", `{"sessionKey":"main"}`), "heard-one")
	contains(t, allowed(t, c, authz.WhoAmI), `{"unit":"tokens","spent":2020,"budget":2000,"left":0`)
	awaitCounting(t, s)
	contains(t, sdkSays(t, s.Addr, key, "vic", "word-six"), "heard-six")
	eventually(t, "the count", func() bool { return f.spent(t, "store") == 4*callTokens })
	contains(t, f.methodgate(t, "usage"), `[##########] 101%`, `"uma"`)
	if strings.Contains(g.prompts.String(), "word-three") {
		t.Error("a refused message reached the model")
	}
}

func (g *gateway) testEstimates(t *testing.T) {
	f := g.keyFile(t)
	key := f.key(t, "add est --scopes write --openai --agent shop --unlock tool:sessions_spawn --sessions private --budget 10M/month")
	s := g.sidecar(t, f.env...)
	c := connect(t, s.URL(), withToken(key))
	costs := func(what string, least, most int64, do func()) {
		t.Helper()
		before := f.spent(t, "est")
		do()
		eventually(t, "the cost of "+what, func() bool { return f.spent(t, "est")-before >= least })
		time.Sleep(time.Second) // for a second charge, which would be wrong
		if cost := f.spent(t, "est") - before; cost > most {
			t.Errorf("%s cost %d", what, cost)
		}
	}
	abort := func(session, word, sign string) func() {
		return func() {
			allowed(t, c, "chat.send", fmt.Sprintf(`{"sessionKey":%q,"message":"%[1]s word-%s","idempotencyKey":%[1]q}`, session, word))
			logs(t, g.prompts, session+" word-"+word)
			awaitEvent(t, c, "agent", `"runId":"`+session+`"`, sign)
			contains(t, allowed(t, c, "chat.abort", `{"sessionKey":"`+session+`"}`), `"aborted":true`)
		}
	}
	costs("an abort", 2_000, 10_000, abort("late", "endless", "more"))
	costs("an abort before the first word", 2_000, 10_000, abort("early", "slow", "start"))
	costs("a title", 200, 450, func() { allowed(t, c, "sessions.create", `{"titleSource":"some words"}`) })
	contains(t, expect(t, 403, "POST", "http://"+s.Addr+"/v1/embeddings", key, `{"input":"x"}`), "cannot use embeddings")
}

func (g *gateway) testInFlight(t *testing.T) {
	f := g.keyFile(t)
	key := f.key(t, "add many --scopes write --agent shop --unlock tool:sessions_spawn --sessions private --budget 10M/month")
	c := connect(t, g.sidecar(t, f.env...).URL(), withToken(key))
	start := func(i int) string {
		method := []string{"chat.send", "agent"}[i%2]
		return call(t, c, method, fmt.Sprintf(`{"sessionKey":"s%d","message":"word-endless","idempotencyKey":"r%[1]d"}`, i)).Error.Message
	}
	for i := range 4 {
		if refusal := start(i); refusal != "" {
			t.Fatal(refusal)
		}
	}
	for i := range 4 {
		awaitEvent(t, c, "agent", fmt.Sprintf(`"runId":"r%d"`, i), "more")
	}
	const fifth = `{"type":"req","id":"fifth","method":"chat.send","params":{"sessionKey":"s4","message":"fifth word-endless","idempotencyKey":"r4"}}`
	check(t, c.Write(soon(t), websocket.MessageText, []byte(fifth)))
	time.Sleep(2 * time.Second)
	if strings.Contains(g.prompts.String(), "fifth word") {
		t.Error("a fifth run did not wait")
	}
	allowed(t, c, "chat.abort", `{"sessionKey":"s0"}`) // which the fifth does not hold up
	awaitEvent(t, c, "agent", `"runId":"r4"`, "more")
	for i := range 5 {
		allowed(t, c, "sessions.abort", fmt.Sprintf(`{"key":"s%d"}`, i))
	}
	eventually(t, "all five to be charged", func() bool { return f.spent(t, "many") >= 20_000 })
	for range 6 { // one after another, a person never meets the limit
		converse(t, c, "main", "word-quick")
	}
}

func (g *gateway) testExactTotals(t *testing.T) {
	f := g.keyFile(t)
	key := f.key(t, "add exact --scopes write --openai --agent shop --unlock tool:sessions_spawn --sessions private")
	s := g.sidecar(t, f.env...)
	c := connect(t, s.URL(), withToken(key))
	start := g.reported.Load()
	agrees := func(after string, calls int64) {
		t.Helper()
		eventually(t, "the model calls of "+after, func() bool { return g.reported.Load()-start >= calls*callTokens })
		eventually(t, "the totals after "+after, func() bool { return f.spent(t, "exact") >= g.reported.Load()-start })
		time.Sleep(time.Second) // for a second charge, which would be wrong
		if got, want := f.spent(t, "exact"), g.reported.Load()-start; got != want {
			t.Fatalf("after %s, the sidecar has %d and the model %d", after, got, want)
		}
	}
	converse(t, c, "main", "word-read")
	expect(t, 200, "POST", "http://"+s.Addr+"/v1/chat/completions", key, completion("x", "http", true))
	expect(t, 200, "POST", "http://"+s.Addr+"/v1/responses", key, `{"input":"word-read"}`)
	agrees("tool calls and HTTP", 5)
	allowed(t, c, "sessions.create", `{"key":"copy","parentSessionKey":"main","fork":true}`)
	converse(t, c, "copy", "word-fork")
	agrees("a fork", 6)
	allowed(t, c, "chat.send", `{"sessionKey":"hush","message":"word-silent","idempotencyKey":"hush"}`)
	allowed(t, c, "agent.wait", `{"runId":"hush"}`)
	agrees("NO_REPLY", 7)
	before := g.reported.Load() - start
	converse(t, c, "parent", "word-spawn")
	agrees("a sub-agent", before/callTokens+4)
	if metrics := must(s.Scrape(t.Context())); int64(metrics.Sum("methodgate_tokens_total")) != g.reported.Load()-start ||
		metrics.Sum("methodgate_tokens_total", `"cached"`) != 40*metrics.Sum("methodgate_tokens_total", `"output"`) {
		t.Errorf("the metric has %v", metrics.Sum("methodgate_tokens_total"))
	}

	before = g.reported.Load() - start
	allowed(t, c, "chat.send", `{"sessionKey":"main","message":"word-slow","idempotencyKey":"slow"}`)
	kill(t, s)
	eventually(t, "the run that nobody hears", func() bool { return g.reported.Load()-start > before })
	time.Sleep(time.Second)
	s = g.sidecar(t, f.env...)
	agrees("kill -9", before/callTokens+1)

	g.process.Stop()
	g.start(t)
	eventually(t, "a connection", func() bool { c = dial(t, s.URL(), withToken(key)); return c.Hello.OK })
	converse(t, c, "main", "word-back")
	agrees("the gateway's restart", before/callTokens+2)

	f.env = append(f.env, "METHODGATE_STATE_DIR="+t.TempDir())
	g.sidecar(t, f.env...)
	agrees("the start of a replica with an empty store", 0)
}
