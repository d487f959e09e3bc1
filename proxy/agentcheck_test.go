package proxy_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"methodgate/internal/report/health"
	"methodgate/internal/testrig/standin"
	"methodgate/proxy"
)

const notSetUp = "The owner has to finish setting this agent up."

// settings has the gateway describe a config file, and name the revision in force. A revision
// whose name starts with "bad" gives the agent a shell, and "invalid" is no revision.
func (r *rig) settings(file, applied string) {
	answer := strings.NewReplacer(
		`"configRevisionHash":"1"`, `"configRevisionHash":"`+file+`"`,
		`"appliedConfigHash":"1"`, `"appliedConfigHash":"`+applied+`"`,
		`"valid":true`, fmt.Sprint(`"valid":`, file != "invalid"),
	).Replace(standin.Settings("config.get"))
	if strings.HasPrefix(file, "bad") {
		answer = strings.ReplaceAll(answer, `["read"]`, `["exec"]`)
	}
	r.say("config.get", answer)
}

// chats reports whether a message reaches the gateway, and checks that both wires agree.
func (r *rig) chats(client, gateway *wire, credential string) bool {
	r.t.Helper()
	answer := r.post("/v1/responses", bearer(credential), "{}")
	client.send(send("hi"))
	if strings.HasPrefix(answer, "200") {
		r.got()
		contains(r.t, gateway.text(), "chat.send")
		return true
	}
	contains(r.t, answer, "403", `"message":"`+notSetUp+`"`)
	contains(r.t, client.text(), "FORBIDDEN", `"message":"`+notSetUp+`"`)
	contains(r.t, client.text(), `"event":"chat"`, `"errorMessage":"`+notSetUp+`"`, `"runId":"r"`)
	return false
}

func TestEachRunNeedsTheFileAndTheRevisionInForceToBeSafe(t *testing.T) {
	t.Parallel()
	r, c, g := openAIRig(t, "")
	for _, step := range []struct {
		file, applied string
		want          bool
	}{
		{"good", "good", true},
		{"bad", "good", false}, // an edit is on its way
		{"bad", "bad", false},
		{"good2", "bad", false}, // so is its repair
		{"good2", "good2", true},
		{"good3", "good2", true},
		{"invalid", "good2", true}, // a typo stops nobody
		{"invalid", "bad", false},
		{"invalid", "never seen", false},
		{"good3", "never seen", false},
		{"good3", "good3", true},
	} {
		r.settings(step.file, step.applied)
		if got := r.chats(c, g, "k"); got != step.want {
			t.Errorf("with the file %s and %s in force, a message passes: %v, want %v", step.file, step.applied, got, step.want)
		}
	}
	r.saw("request deny agent_unsafe chat.send", "http deny agent_unsafe POST")
}

func TestAPersonIsRefusedAnUnsafeAgentAndTheOwnerIsTold(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	al, own := c.join("al")
	c.settings("bad", "bad")
	if c.chats(al, own, c.token("al", time.Hour)) {
		t.Fatal("the message has passed")
	}
	holds := func() bool { return c.Health().Holds(health.AgentUnsafe) }
	eventually(t, "the condition", holds)
	contains(t, c.log.String(), "setting=agents.entries.shop.tools.allow", `set agents.entries.shop.tools.allow to [\"read\"]`)
	contains(t, fmt.Sprint(c.UnsafeAgents()), "shop agents.entries.shop.tools.allow: ", "to fix it, set ")

	contains(t, c.post("/v1/embeddings", bearer("k"), "{}"), "403", notSetUp)
	for _, request := range []string{
		`agent {"message":"hi","idempotencyKey":"r"}`, `sessions.send {"key":"s","message":"hi"}`, `sessions.steer {"key":"s","message":"/stop"}`,
		`sessions.create {}`, `sessions.patch {"key":"s","archived":true}`, `sessions.patch {"key":"s","model":"a/m"}`,
	} {
		method, params, _ := strings.Cut(request, " ")
		al.send(call("q", method, params))
		contains(t, al.text(), notSetUp)
	}
	for _, request := range []string{
		`chat.history {"sessionKey":"s"}`, `sessions.list {}`, `sessions.patch {"key":"s","pinned":true}`, `chat.abort {"sessionKey":"s"}`,
		`sessions.abort {"key":"s"}`, `chat.send {"sessionKey":"s","idempotencyKey":"r","message":"/stop"}`,
	} {
		method, params, _ := strings.Cut(request, " ")
		al.send(call("q", method, params))
		contains(t, own.text(), method)
	}

	c.settings("good", "good")
	if !c.chats(al, own, c.token("al", time.Hour)) {
		t.Error("the message is still refused")
	}
	eventually(t, "the condition's end", func() bool { return !holds() })
}

func TestWhatLiftsTheCheckOfAnAgent(t *testing.T) {
	t.Parallel()
	for more, want := range map[string]bool{", trusted: true": true, ", unlock: [tool:exec]": true, ", unlock: [tool:browser]": false} {
		r, c, g := openAIRig(t, more)
		r.settings("bad", "bad")
		if got := r.chats(c, g, "k"); got != want {
			t.Errorf("with %s, a message passes: %v, want %v", more, got, want)
		}
		c.send(call("q", "chat.history", `{"sessionKey":"agent:main:main"}`))
		contains(t, c.text(), "must be a session of this key's agent")
	}
}

func TestNoAnswerIsUnsafe(t *testing.T) {
	t.Parallel()
	r, c, _ := openAIRig(t, "")
	r.say("config.get", "fail")
	c.send(send("hi"))
	contains(t, c.text(), "UNAVAILABLE", "cannot say now")
	contains(t, r.post("/v1/responses", bearer("k"), "{}"), "503")
}

func TestAChosenModelsRuntimeIsJudged(t *testing.T) {
	t.Parallel()
	r, c, g := openAIRig(t, "")
	for _, model := range []string{"claude-cli/opus", "anthropic/claude-opus-5"} {
		c.send(call("q", "sessions.create", `{"message":"hi","model":"`+model+`"}`))
		contains(t, c.text(), notSetUp)
	}
	for row, want := range map[string]bool{
		`{"modelProvider":"a","model":"m","agentRuntime":{"id":"openclaw"}}`:                       true,
		`{"modelProvider":"openai","model":"m","agentRuntime":{"id":"codex","source":"implicit"}}`: true,
		`{"modelProvider":"openai","model":"m","agentRuntime":{"id":"codex","source":"session"}}`:  false,
		`{"modelProvider":"claude-cli","model":"opus"}`:                                            false,
	} {
		r.describe("", row)
		c.send(send("hi"))
		if want {
			contains(t, g.text(), "chat.send")
		} else {
			contains(t, c.text()+c.text(), notSetUp)
		}
	}
}

func TestNobodyButABoundKeyPaysForTheCheck(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "any", writes, "trusted", shop+", trusted: true")
	c, g, _, _ := r.login("any")
	passes(c, g, "chat.send")
	if asked := r.lastCall("config.get"); asked != "" {
		t.Errorf("the sidecar has sent %s, want nothing", asked)
	}
}
