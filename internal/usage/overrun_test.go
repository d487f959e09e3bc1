package usage

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine/people"
)

func (*world) PrepareAbort(context.Context) {}

func (w *world) Abort(_ context.Context, sessionKey string) (bool, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.aborted = append(w.aborted, sessionKey)
	return true, nil
}

// expectAborted takes the sessions that have been stopped since the last time.
func (w *world) expectAborted(when string, want ...string) {
	w.t.Helper()
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	if !slices.Equal(w.aborted, want) {
		w.t.Errorf("%s: stopped %q, want %q", when, w.aborted, want)
	}
	w.aborted = nil
}

// calls has the feed report that many, of 100 tokens each.
func (w *world) calls(count int, key string) {
	for range count {
		w.emit("session.message", key, `"message":{"role":"assistant","usage":{"input":100,"cost":{"input":1}},"__openclaw":{"id":"`+rand.Text()+`"}}`)
	}
}

func TestARunMayMakeTenCallsOnceItsBudgetIsSpent(t *testing.T) {
	inWorld(t, "user_budget: 300/day", func(w *world) {
		hers, his := w.key("al", "main"), w.key("bo", "main")
		const child = "agent:a:subagent:1"
		run := w.admit("al", "r")
		w.admit("bo", "r")
		w.calls(3+4, hers)
		w.emit("sessions.changed", child, `"phase":"start","runId":"c","spawnedBy":"`+hers+`"`)
		w.emit("sessions.changed", hers, `"phase":"start","runId":"r"`)
		w.calls(5, child)
		w.calls(2, his)
		w.expectAborted("after nine more")

		w.calls(1, child)
		w.expectAborted("after ten more", hers, child)
		if why := run.Stopped(); why == nil || !strings.Contains(why.Message, "this run was stopped, since your token budget") {
			t.Errorf("she is told %v", why)
		}
		w.emit("sessions.changed", hers, `"phase":"start","runId":"announce:c"`)
		w.expectAborted("when the sub-agent's result comes", hers)

		time.Sleep(24 * time.Hour)
		w.admit("al", "next")
		w.emit("sessions.changed", hers, `"phase":"start","runId":"next"`)
		w.calls(3+9, hers)
		w.expectAborted("the next day")
	})
}

func TestAllThatItsAgentSpendsIsTheOnePersons(t *testing.T) {
	const channel, job = "agent:a:telegram:direct:7", "agent:a:cron:j"
	for fields, pays := range map[string]bool{"sessions: private": true, "sessions: private, trusted: true": false, "sessions: per-user": false} {
		inWorld(t, "", func(w *world) {
			text := fmt.Sprintf("keys: [{name: k, hash: '%s', scopes: [operator.write], agent: a, budget: 200/day, %s}]", authz.HashKey("k"), fields)
			w.auth.SetPolicy(must(authz.NewPolicy(authz.Config{File: must(authz.ParseFile("p", []byte(text)))})))
			w.emit("sessions.changed", channel, `"phase":"start","runId":"1"`)
			w.calls(1, channel)
			w.calls(1, job+":run:1")
			w.calls(1, "agent:main:main")
			w.emit("sessions.changed", channel, `"phase":"start","runId":"1"`) // another try at the model
			w.expectAborted("while a run is in flight")
			if got := w.spent(people.OfKey(authz.HashKey("k"))).Tokens; got != map[bool]int64{true: 200}[pays] {
				t.Errorf("with %s it is charged %d", fields, got)
			}

			w.emit("sessions.changed", job+":run:2", `"phase":"start","runId":"2"`)
			w.emit("sessions.changed", "agent:main:main", `"phase":"start","runId":"3"`)
			w.expectAborted("with "+fields, map[bool][]string{true: {job}}[pays]...)
		})
	}
}
