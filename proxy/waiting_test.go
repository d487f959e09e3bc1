package proxy_test

import (
	"fmt"
	"io"
	"regexp"
	"sync"
	"testing"

	"methodgate/proxy"
)

const roomyBudget = ", user_budget: 1M/month"

// A waiter is al's fifth run, on either wire, while his other four are in flight.
type waiter struct {
	*crowd
	al, own *wire
	onHTTP  chan string // its answer there; nil on the socket
}

func onBothWires(t *testing.T, name, fields string, test func(*testing.T, *waiter)) {
	for _, wire := range []string{"socket", "http"} {
		t.Run(name+"/"+wire, func(t *testing.T) {
			t.Parallel()
			w := &waiter{crowd: newCrowd(t, proxy.Config{}, fields)}
			w.expectSpent(0)
			w.say("chat.history", `{"sessionInfo":{"hasActiveRun":true}}`)
			w.al, w.own = w.join("al")
			for i := range 4 {
				relay(w.al, w.own, i+1, "chat.send", `{"sessionKey":"main","idempotencyKey":"busy","message":"hi"}`, "{}")
			}
			if wire == "socket" {
				w.al.send(send("fifth"))
			} else {
				w.onHTTP = make(chan string, 1)
				go func() {
					w.onHTTP <- w.post("/v1/responses", bearer("k")+"\nX-OpenClaw-Session-Key: main", `{"user":"al","input":"fifth"}`)
				}()
			}
			eventually(t, "the run to wait", func() bool { return w.Stats().Waiting == 1 })
			test(t, w)
		})
	}
}

// spend charges al, and has the gateway's other runs go on.
func (w *waiter) spend(tokens int) {
	w.emit("session.message", "al", `"message":`+reply("spent", tokens))
	w.expectSpent(int64(tokens))
}

func (w *waiter) endOtherRuns() {
	w.say("chat.history", `{"sessionInfo":{"status":"done"}}`)
	w.emit("sessions.changed", "al", `"phase":"end"`)
}

func (w *waiter) expectSent() (request string) {
	w.t.Helper()
	if w.onHTTP == nil {
		request = w.own.text()
	} else {
		contains(w.t, <-w.onHTTP, "200")
		got := w.got()
		request = fmt.Sprint(got.Header, string(must(io.ReadAll(got.Body))))
	}
	contains(w.t, request, "fifth")
	return request
}

// expectRefused takes the status on HTTP, and the words on both wires.
func (w *waiter) expectRefused(status, words, reason string) {
	w.t.Helper()
	if w.onHTTP == nil {
		contains(w.t, w.al.text(), words)
		w.saw("request deny " + reason + " chat.send")
	} else {
		contains(w.t, <-w.onHTTP, status+" map", words)
		w.saw("http deny " + reason + " POST")
	}
	if len(w.web) > 0 {
		w.t.Error("it has reached the gateway")
	}
}

func TestARunThatWaitedIsJudgedAgain(t *testing.T) {
	t.Parallel()
	onBothWires(t, "a lower budget", roomyBudget, func(_ *testing.T, w *waiter) {
		w.spend(50)
		w.SetPolicy(boundPolicy(perUser + ", user_budget: 10/month"))
		w.expectRefused("429", "is spent", "budget_spent")
	})
	onBothWires(t, "a higher budget", ", user_budget: 100/month", func(_ *testing.T, w *waiter) {
		w.SetPolicy(boundPolicy(perUser + roomyBudget))
		w.spend(500)
		w.endOtherRuns()
		w.expectSent()
	})
	onBothWires(t, "no budget", roomyBudget, func(_ *testing.T, w *waiter) {
		w.SetPolicy(boundPolicy(perUser))
		w.expectSent()
	})
	onBothWires(t, "a list of models", roomyBudget, func(t *testing.T, w *waiter) {
		w.say("sessions.patch", `{"resolved":{"modelProvider":"a","model":"b"}}`)
		w.SetPolicy(boundPolicy(perUser + roomyBudget + ", models: [a/b]"))
		w.endOtherRuns()
		contains(t, w.expectSent()+w.lastCall("sessions.patch"), "a/b")
	})
	onBothWires(t, "a block", roomyBudget, func(_ *testing.T, w *waiter) {
		w.SetPolicy(boundPolicy(perUser + roomyBudget + ", users: [{match: al, blocked: true}]"))
		if w.onHTTP != nil {
			w.expectRefused("403", "blocked", "blocked")
			return
		}
		w.al.expectClose(1008)
		w.own.expectClose(1001)
	})
	for name, rules := range map[string]string{"denied": ", deny: [chat.send]", "params": ", allow: ['*'], params: {chat.send: {message: []}}"} {
		onBothWires(t, name, roomyBudget, func(_ *testing.T, w *waiter) {
			w.SetPolicy(boundPolicy(perUser + roomyBudget + rules))
			if w.onHTTP != nil {
				w.expectRefused("401", "revoked or changed", "revoked")
				return
			}
			w.endOtherRuns()
			w.expectRefused("", "for this key", map[string]string{"denied": "not_in_key", "params": "outside_params"}[name])
		})
	}
}

func TestAStopReachesARunThatWaits(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]string{
		"chat.abort": call("s", "chat.abort", `{"sessionKey":"main"}`), "sessions.abort": call("s", "sessions.abort", `{"key":"MAIN"}`), "command": send("/stop"),
	} {
		onBothWires(t, name, roomyBudget, func(t *testing.T, w *waiter) {
			bo, bos := w.join("bo")
			relay(bo, bos, 1, "chat.abort", `{"sessionKey":"main"}`, "{}")
			relay(w.al, w.own, 5, "chat.abort", `{"sessionKey":"other"}`, "{}")
			relay(w.al, w.own, 6, "chat.abort", `{"sessionKey":"main","runId":"busy"}`, "{}")
			if w.Stats().Waiting != 1 {
				t.Fatal("a stop of another run has reached it")
			}
			w.al.send(stop)
			w.expectRefused("409", "stopped before it began", "stopped")
			w.own.text()
			w.own.send(result("7", `{"aborted":false}`))
			contains(t, w.al.text(), `"aborted":true`)
		})
	}
}

func TestAShutdownAnswersARunThatWaits(t *testing.T) {
	t.Parallel()
	onBothWires(t, "shutdown", roomyBudget, func(t *testing.T, w *waiter) {
		var stopping sync.WaitGroup
		stopping.Go(func() { w.Shutdown(t.Context()) })
		w.expectRefused("503", "methodgate is stopping", "stopping")
		w.al.expectClose(1012)
		w.own.expectClose(1001)
		stopping.Wait()
	})
}

func TestWithNoGatewayACompletionDoesNotWait(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, roomyBudget)
	c.expectSpent(0)
	c.upstream.Listener.Close()
	c.feed.Close()
	eventually(t, "the feed to be lost", func() bool { return !c.Usage().Counting })
	contains(t, c.post("/v1/responses", bearer("k"), `{"user":"al"}`), "502 map") // a wait of a minute would outlast the test's patience
}

func TestAWaitingRunInANewSessionHoldsItsSlotThere(t *testing.T) {
	t.Parallel()
	onBothWires(t, "new session", roomyBudget, func(t *testing.T, w *waiter) {
		w.al.send(call("n", "sessions.create", `{"message":"sixth"}`))
		eventually(t, "both to wait", func() bool { return w.Stats().Waiting == 2 })
		w.endOtherRuns()
		w.expectSent()
		created := regexp.MustCompile(`agent:shop:dashboard:[^"]+`).FindString(w.own.text())
		w.own.send(result(map[bool]string{true: "6", false: "5"}[w.onHTTP == nil], "{}"))
		eventually(t, "a reading of "+created, func() bool { return w.called(`"chat.history"`, created) })
	})
}
