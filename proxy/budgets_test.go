package proxy_test

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/proxy"
)

func (r *rig) say(method, payload string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.says[method] = payload
}

func reply(id string, tokens int) string {
	return fmt.Sprintf(`{"role":"assistant","usage":{"input":%d},"__openclaw":{"id":%q,"recordTimestampMs":%d}}`, tokens, id, time.Now().UnixMilli()+1000)
}

func (c *crowd) expectSpent(tokens int64) {
	c.t.Helper()
	eventually(c.t, fmt.Sprint(tokens, " tokens"), func() bool {
		usage := c.Usage()
		key := usage.Keys[0]
		return usage.Counting && key.Input+key.Cached+key.Output+key.Estimated == tokens
	})
}

func send(message string) string {
	return call("q", "chat.send", `{"sessionKey":"main","idempotencyKey":"r","message":"`+message+`"}`)
}

func TestASpentBudgetStopsRunsAndNothingElse(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{StateDir: t.TempDir()}, ", budget: 300/month, user_budget: 100/month")
	c.expectSpent(0)
	al, own := c.join("al")
	bo, bos := c.join("bo")
	for _, id := range []string{"a", "b", "a"} {
		c.emit("session.message", "al", `"message":`+reply(id, 50))
	}
	c.emit("chat", "al", `"n":1`)
	al.text()
	c.expectSpent(100)
	for _, request := range []string{send("hi"), call("q", "agent", `{"idempotencyKey":"r","message":"/stop"}`), call("q", "sessions.create", `{"titleSource":"hi"}`)} {
		al.send(request)
		answer := al.text()
		contains(t, answer, `"code":"BUDGET_SPENT"`, "your token budget for this month is spent; it renews on 1 ")
		lacks(t, answer, "retry")
		if request == send("hi") {
			contains(t, al.text(), `"event":"chat"`, `"runId":"r","sessionKey":"agent:shop:main"`, `"state":"error"`, "is spent")
		}
	}
	contains(t, c.post("/v1/responses", bearer("k"), `{"user":"al"}`), "429", `"code":"insufficient_quota"`, "Retry-After", "X-Should-Retry:[false]")
	al.ask(authz.WhoAmI, `{"unit":"tokens","spent":100,"budget":100,"left":0`)
	for _, request := range []string{send("/stop"), call("q", "chat.abort", `{"sessionKey":"main"}`), req("q", "sessions.create"), req("q", "sessions.list")} {
		al.send(request)
		own.text()
	}
	bo.send(send("see the /side folder"))
	bos.text()
	contains(t, c.post("/v1/embeddings", bearer("k"), `{}`), "403", "cannot use embeddings")

	// A sub-agent of a sub-agent counts, and a larger amount keeps what was spent.
	c.feed.send(`{"type":"event","event":"sessions.changed","payload":{"sessionKey":"agent:shop:subagent:1","spawnedBy":"agent:shop:`+prefixOf("cy")+`:main"}}`,
		`{"type":"event","event":"session.message","payload":{"sessionKey":"agent:shop:subagent:2","spawnedBy":"agent:shop:subagent:1","message":`+reply("c", 200)+`}}`)
	c.expectSpent(300)
	c.SetPolicy(boundPolicy(perUser + ", budget: 300/month, user_budget: 1M/day"))
	al.send(send("hi"))
	contains(t, al.text(), "this key's token budget")
	c.saw("request deny budget_spent chat.send", "http deny budget_spent POST")
}

func TestObserveModeOnlyNotesASpentBudget(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{Observe: true}, ", budget: 1/month")
	c.expectSpent(0)
	al, own := c.join("al")
	c.emit("session.message", "al", `"message":`+reply("a", 50))
	c.expectSpent(50)
	al.send(send("hi"))
	own.text()
	contains(t, c.post("/v1/responses", bearer("k"), `{"user":"al"}`), "200")
	c.saw("request would_deny budget_spent chat.send", "http would_deny budget_spent POST")
}

func TestARunWaitsItsTurnAndHoldsUpNothingElse(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", user_budget: 1M/month")
	c.expectSpent(0)
	c.say("chat.history", `{"sessionInfo":{"hasActiveRun":true}}`)
	al, own := c.join("al")
	for i := range 4 {
		al.send(send("hi"))
		own.text()
		own.send(result(fmt.Sprint(i+1), "{}"))
		al.text()
	}
	for i := range 16 {
		al.send(send(fmt.Sprint("number ", i)))
	}
	al.send(send("one too many"), req("h", "health"))
	contains(t, al.text(), "UNAVAILABLE", "4 runs in flight")
	contains(t, own.text(), "health")
	contains(t, c.post("/v1/responses", bearer("k"), `{"user":"al"}`), "429", "4 runs in flight")
	contains(t, c.post("/v1/responses", bearer("k"), `{"user":"bo"}`), "200")

	// The places come back with the count of what no event told.
	c.say("sessions.get", `{"messages":[`+reply("silent", 70)+`]}`)
	c.say("chat.history", `{"sessionInfo":{"status":"done"}}`)
	c.emit("sessions.changed", "al", `"phase":"end"`)
	for i := range 4 {
		contains(t, own.text(), fmt.Sprintf(`"number %d"`, i))
	}
	c.expectSpent(70)

	// Those that still wait are refused once the budget is spent, and nothing is sent for a client that has left.
	c.emit("session.message", "al", `"message":`+reply("large", 1e6))
	contains(t, al.text(), "BUDGET_SPENT")
	al.Close()
	own.expectClose(1001)
}

func TestDeletingASessionDoesNotUndoItsCost(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	c.expectSpent(0)
	c.emit("session.message", "al", `"message":`+strings.Replace(reply("u", 0), "assistant", "user", 1))
	c.emit("sessions.changed", "al", `"phase":"error"`)
	c.expectSpent(5_100)
}

func TestNoRunStartsUntilTheLedgerHasCaughtUp(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c := newCrowd(t, proxy.Config{StateDir: dir}, ", budget: 1M/month")
	c.expectSpent(0)
	c.join("al")
	heard := reply("heard", 1)
	c.emit("session.message", "al", `"message":`+heard)
	c.expectSpent(1)

	listing := fmt.Sprintf(`{"sessions":[{"key":"agent:shop:%s:main","updatedAt":%d}]}`, prefixOf("al"), time.Now().UnixMilli())
	c.say("sessions.list", listing)
	c.say("sessions.get", "fail")
	c.feed.Close()
	c.acceptFeed()
	al, own := c.join("al")
	al.send(send("hi"), req("h", "health"))
	contains(t, own.text(), "health")
	c.say("sessions.get", `{"messages":[`+heard+","+reply("missed", 20)+`]}`)
	contains(t, own.text(), "chat.send")
	c.expectSpent(21)

	// A gap in the feed's numbers starts a catch-up too.
	c.say("sessions.get", `{"messages":[`+reply("skipped", 300)+`]}`)
	c.say("sessions.list", strings.Replace(listing, ":main", ":other", 1))
	c.say("chat.history", `{"sessionInfo":{"status":"done"}}`)
	c.emit("chat", "bo", `"n":1`)
	c.seq++
	c.emit("chat", "bo", `"n":2`)
	c.expectSpent(321)

	al.Close()
	c.Shutdown(t.Context())
	again := newCrowd(t, proxy.Config{StateDir: dir}, ", budget: 642/month")
	eventually(t, "the stored total", func() bool { return again.Usage().Keys[0].Used == 0.5 })
}

func TestAnUnusableStoreStopsOnlyKeysWithABudget(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	must(0, os.WriteFile(dir+"/usage.db", []byte("methodgate usage 99\n"), 0o600))
	c := newCrowd(t, proxy.Config{StateDir: dir}, "")
	al, own := c.join("al")
	al.send(send("hi"))
	own.text()
	eventually(t, "the log", func() bool { return strings.Contains(c.log.String(), "usage.db: it has format 99") })
	c.expectConditions("store_unusable")
	c.SetPolicy(boundPolicy(perUser + ", budget: 1M/month"))
	al.send(send("hi"))
	contains(t, al.text(), "UNAVAILABLE", "usage store")

	must(0, os.Remove(dir+"/usage.db"))
	c.expectSpent(0)
	c.expectConditions("")
	al.send(send("hi"))
	own.text()
}

func (r *rig) expectConditions(want string) {
	r.t.Helper()
	eventually(r.t, "the conditions "+want, func() bool {
		return fmt.Sprint(r.Health().Holding()) == "["+want+"]"
	})
}

func TestALostFeedShows(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	c.expectSpent(0)
	c.feed.Close()
	c.expectConditions("feed_down")
	if c.Usage().Counting {
		t.Error("the ledger does not know")
	}
	c.acceptFeed()
	c.expectConditions("")
}

func TestWhoAmIShowsAUserOnlyTheirOwn(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{TimeZone: time.FixedZone("X", 3600)}, ", budget: 7777/month, user_budget: [$2/day, 5k/week]")
	c.expectSpent(0)
	al, _ := c.join("al")
	c.emit("session.message", "al", `"message":`+strings.Replace(reply("a", 50), `"usage":{`, `"usage":{"cost":{"total":0.25},`, 1))
	c.expectSpent(50)
	al.send(req("w", authz.WhoAmI))
	answer := al.text()
	contains(t, answer, `{"unit":"usd","spent":0.25,"budget":2,"left":1.75,"period":"day"`, `T23:00:00Z"`, `{"unit":"tokens","spent":50,"budget":5000`)
	lacks(t, answer, "7777")
}

// With a pause for each key that awaits approval, the last would not be reached in time.
func TestTheFeedPassesOverKeysThatAwaitApproval(t *testing.T) {
	t.Parallel()
	var entries []string
	for i := range 21 {
		entries = append(entries, fmt.Sprint("k", i), shop+", sessions: private")
	}
	c := &crowd{rig: newRig(t, proxy.Config{UpstreamToken: gatewayToken, Policy: keys(entries...)})}
	began, refused := time.Now(), 0
	eventually(t, "the last key's turn", func() bool {
		for ; refused < 20 && len(c.feeds) > 0; refused++ {
			feed := <-c.feeds
			feed.send(`{"type":"event","event":"connect.challenge","payload":{"nonce":"n","ts":1}}`)
			feed.text()
			feed.send(`{"type":"res","id":"connect","ok":false,"error":{"code":"NOT_PAIRED","message":"pairing required","details":{"code":"PAIRING_REQUIRED"}}}`)
			feed.Close()
		}
		return refused == 20
	})
	c.acceptFeed()
	t.Log("the feed was up after", time.Since(began))
}

func TestARefusedRunGivesItsSlotBack(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", user_budget: 1M/month")
	c.expectSpent(0)
	al, own := c.join("al")
	c.describe("", `{"permissionMode":"full"}`)
	for range 6 {
		al.send(send("hi"))
		contains(t, al.text(), "wider than its agent")
	}
	c.describe("", "null")
	al.send(send("hi"))
	contains(t, own.text(), "chat.send")
}

func TestAReplyThatWasCutOffCostsWhatWasRelayed(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	c.expectSpent(0)
	c.emit("session.message", "al", `"message":`+strings.Replace(reply("u", 0), "assistant", "user", 1))
	c.emit("agent", "al", `"stream":"assistant","data":{"delta":"`+strings.Repeat("word", 9000)+`"}`)
	c.emit("sessions.changed", "al", `"phase":"error"`)
	c.expectSpent(14_000)
}

func TestAStoppedRunIsExplainedOnBothWires(t *testing.T) {
	t.Parallel()
	for _, observe := range []bool{false, true} {
		var c *crowd
		overrun := func() {
			for call := range int64(11) {
				c.emit("session.message", "al", `"message":`+reply(rand.Text(), 100))
				c.expectSpent(100 * (call + 1))
			}
		}
		c = newCrowd(t, proxy.Config{Observe: observe}, ", user_budget: 100/month", answering(func(w http.ResponseWriter, _ *http.Request) {
			overrun()
			w.Header().Set("Content-Type", "text/event-stream")
			fmt.Fprint(w, `data: {"error":{"message":"agent run aborted"}}`+"\n\n")
		}))
		c.say("sessions.abort", `{"status":"aborted"}`)
		c.say("chat.history", `{"sessionInfo":{"hasActiveRun":true}}`)
		c.expectSpent(0)
		al, _ := c.join("al")
		answer := c.post("/v1/chat/completions", bearer("k")+"\nX-Openclaw-Session-Key: main", `{"user":"al"}`)
		if observe {
			contains(t, answer, "agent run aborted")
			lacks(t, c.lastCall("sessions.abort"), "main")
			continue
		}
		const why = "this run was stopped, since your token budget for this month is spent"
		contains(t, answer, why)
		contains(t, al.text(), `"sessionKey":"agent:shop:main"`, `"state":"error"`, why)
	}
}
