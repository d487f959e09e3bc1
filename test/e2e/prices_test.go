//go:build e2e

package e2e

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"methodgate/internal/rawjson"

	"github.com/coder/websocket"
)

// testKindsOfPrice holds usage to the provider's own bill, call by call.
func (f *firm) testKindsOfPrice(t *testing.T) {
	c := f.as(t, "kinds")
	var billed spending
	for i, made := range []struct {
		model, word string
		tokens      int64
		usd         float64
	}{
		{"cheap", "plain", callTokens, 0.0074},
		{"local", "plain", callTokens, 0},
		{"plain", "plain", callTokens, 0.011},
		{"cheap", "think", callTokens + 2000, 0.2074},
		{"cheap", "billed", callTokens, 0.25},
		{"cheap", "gratis", callTokens, 0},
		{"free", "billed", callTokens, 0.25},
		{"free", "gratis", callTokens, 0},
	} {
		f.bill.take()
		session := fmt.Sprint("s", i)
		allowed(t, c, "sessions.create", fmt.Sprintf(`{"key":%q,"model":"anthropic/%s"}`, session, made.model))
		converse(t, c, session, "word-"+made.word)
		billed.Spent += made.tokens
		billed.USD += made.usd
		eventually(t, fmt.Sprint("the tokens of ", made), func() bool { return f.spending(t, "kinds").Spent >= billed.Spent })
		time.Sleep(500 * time.Millisecond) // for a second charge, which would be wrong
		got, calls := f.spending(t, "kinds"), f.bill.take()
		if got.Spent != billed.Spent || got.Unpriced != 0 || math.Abs(got.USD-billed.USD) > 1e-9 || len(calls) != 1 || calls[0].model != made.model {
			t.Fatalf("after %v, usage has %+v, and the bill %+v; the last calls are %v", made, got, billed, calls)
		}
	}
	f.key(t, "revoke kinds")
	contains(t, f.methodgate(t, "usage --csv"), ",kinds,,mgu", ",0.7258,0,true")
}

func (f *firm) testNoPrice(t *testing.T) {
	contains(t, f.shell(t, "methodgate doctor || true"), `"anthropic/free" has no price`)
	c := f.as(t, "unpriced")
	converse(t, c, "main", "word-free")
	eventually(t, "unpriced tokens", func() bool { return f.spending(t, "unpriced") == spending{Spent: callTokens, Unpriced: callTokens} })
	logs(t, &f.sidecar.Stderr, "anthropic/free")
	const again = `{"sessionKey":"main","message":"word-again","idempotencyKey":"again"}`
	contains(t, call(t, c, "chat.send", again).Error.Message, "anthropic/free has no price")
	contains(t, f.post(t, 403, "unpriced", completion("openclaw", "again", false)), "anthropic/free has no price")

	f.shell(t, `openclaw config set 'models.providers.anthropic.models[2].cost' '{"input": 1, "output": 5}'`)
	eventually(t, "the fix to hold", func() bool { return call(t, c, "chat.send", again).OK })
	eventually(t, "its cost", func() bool { return math.Abs(f.spending(t, "unpriced").USD-0.00105) < 1e-9 })
}

// testCommands sends generated commands, of which the sidecar reads none. The gateway must take none for a command either.
func (f *firm) testCommands(t *testing.T) {
	heads := []string{"", "/t off", "\x01", "[now] ", "Bo: ", "@bot ", `\n`, "hi\n", "/think low ", "/v on"}
	commands := []string{"/model anthropic/dear", "/model rich", "/rich", "/new dear", "/btw", "/side", "/compact", "/mo\x01del dear", "/MODEL: dear"}
	random := rand.New(rand.NewPCG(1, 2))
	c := f.as(t, "ben")
	converse(t, c, "commands", "word-first")
	time.Sleep(time.Second)
	f.bill.take()
	before := f.spent(t, "ben")
	for i := range 3 * len(commands) {
		message := heads[random.IntN(len(heads))] + commands[i%len(commands)] + " word-hi"
		if i < len(commands) {
			message = commands[i] + " word-hi"
		}
		params := fmt.Sprintf(`{"sessionKey":"commands","message":%s,"idempotencyKey":"c%d"}`, rawjson.String(message), i)
		if call(t, c, "chat.send", params).OK {
			allowed(t, c, "agent.wait", fmt.Sprintf(`{"runId":"c%d","timeoutMs":5000}`, i))
		}
	}
	converse(t, c, "commands", "word-last")
	time.Sleep(2 * time.Second)
	calls := f.bill.take()
	if slices.ContainsFunc(calls, func(made modelCall) bool { return made.model != "cheap" }) {
		t.Errorf("a model that is off the list has run: %v", calls)
	}
	if got, want := f.spent(t, "ben")-before, int64(len(calls))*callTokens; got != want {
		t.Errorf("%d tokens are charged, and %d billed for %v", got, want, calls)
	}
}

// testFlood has one person ask for more at once than the gateway's queue holds.
func (f *firm) testFlood(t *testing.T) {
	greedy, other := f.as(t, "ann"), f.as(t, "ben")
	const requests = 1000
	for range requests {
		check(t, greedy.Write(soon(t), websocket.MessageText, []byte(`{"type":"req","id":"flood","method":"sessions.list"}`)))
	}
	var pictures sync.WaitGroup
	for i := range 400 {
		pictures.Go(func() {
			path := fmt.Sprintf("/__openclaw__/assistant-media?sessionKey=agent:family:main&source=media://inbound/%d.png", i)
			if status, body := fetch(t, "GET", "http://"+f.sidecar.Addr+path, f.keys["cy"], ""); status >= 500 {
				t.Errorf("a request for a picture got %d %s", status, body)
			}
		})
	}
	start := time.Now()
	allowed(t, other, "sessions.list")
	t.Logf("another person's request took %s", time.Since(start))
	for answered := 0; answered < requests; {
		if frame := must(greedy.Next(soon(t))); frame.Type == "res" {
			answered++
			if !frame.OK {
				t.Fatalf("answer %d is %s", answered, frame.Raw)
			}
		}
	}
	pictures.Wait()
}
