package proxy_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"methodgate/authz"
	"methodgate/proxy"
)

const shop = writes + ", agent: shop"

// boundRig uses the newest profile, which names all that a bound key may call.
func boundRig(t *testing.T) (r *rig, c, g *wire) {
	r = keyRig(t, "k", reads)
	r.SetPolicy(boundPolicy(shop))
	c, g, _, _ = r.login("k")
	return r, c, g
}

func boundPolicy(entry string) *authz.Policy {
	return policyOf(authz.Config{Profile: authz.Auto}, fmt.Sprintf("keys: [{name: k, hash: '%s', %s}]", authz.HashKey("k"), entry))
}

func call(id, method, params string) string {
	return fmt.Sprintf(`{"type":"req","id":%q,"method":%q,"params":%s}`, id, method, params)
}

func result(id, payload string) string {
	return fmt.Sprintf(`{"type":"res","id":%q,"ok":true,"payload":%s}`, id, payload)
}

func TestBoundHello(t *testing.T) {
	t.Parallel()
	r, _, _ := boundRig(t)
	hello := strings.Replace(keyHello, `"stateDir"`,
		`"sessionDefaults":{"defaultAgentId":"private","mainKey":"home","model":"private"},"stateDir"`, 1)
	for version, want := range map[string]string{"2026.9.6": `"mainSessionKey":"agent:shop:home"`, "2026.10.1": "hello-ok", "2026.9.5": "2026.9.6 or later", "dev": "or later"} {
		c := r.offer(`"token":"k"`)
		r.greet(strings.Replace(hello, "2026.9.6", version, 1))
		got := c.text()
		contains(t, got, want)
		lacks(t, got, "private", "someone", "/state", "secret", `"ok":true}`)
	}
	contains(t, r.log.String(), "not against this newer one")
}

func TestBoundRequests(t *testing.T) {
	t.Parallel()
	r, c, g := boundRig(t)
	c.ask("logs.tail", "FORBIDDEN", "bound to an agent")
	c.ask("cron.list", "FORBIDDEN", "a key with no jobs")
	c.ask("question.list", "FORBIDDEN", "only to a key with private")
	c.ask(authz.WhoAmI, `"agent":"shop"`)
	c.send(call("q", "chat.history", `{"sessionKey":"agent:private:main"}`))
	contains(t, c.text(), "FORBIDDEN", "params.sessionKey")
	c.send(req("1", "sessions.list"))
	g.expect(call("1", "sessions.list", `{"agentId":"shop"}`))
	r.saw("request deny outside_agent chat.history")

	r.SetPolicy(boundPolicy(writes + ", agent: other"))
	c.expectClose(1008)
}

func TestBoundAnswersDoNotDependOnTheClientsIDs(t *testing.T) {
	t.Parallel()
	_, c, g := boundRig(t)
	c.send(req("same", "agents.list"), req("same", "themes.list"), req("same", "agents.list"))
	g.expect(call("1", "agents.list", "{}"), call("2", "themes.list", "{}"), call("3", "agents.list", "{}"))
	const agents = `{"defaultId":"private","agents":[{"id":"private"},{"id":"shop"}]}`
	g.send(result("same", agents), result("2", `{}`), result("2", agents), result("1", agents), result("3", `"private"`))
	c.expect(result("same", `{}`), result("same", `{"defaultId":"shop","agents":[{"id":"shop"}],"selectionRequired":false}`))
	contains(t, c.text(), `"id":"same"`, "could not be read")
}

func TestBoundRunsAndEvents(t *testing.T) {
	t.Parallel()
	_, c, g := boundRig(t)
	c.send(call("a", "agent", `{"message":"hi","idempotencyKey":"run"}`))
	run := regexp.MustCompile(`mg[0-9a-f]{16}-run`).FindString(g.text())
	event := func(name, session, run string, seq int) string {
		return fmt.Sprintf(`{"type":"event","event":%q,"payload":{"sessionKey":%q,"runId":%q},"seq":%d}`, name, session, run, seq)
	}
	g.send(result("1", `{"status":"accepted","runId":"`+run+`"}`), event("chat", "agent:private:main", "theirs", 1),
		event("presence", "agent:shop:main", "", 2), event("chat", "agent:"+strings.TrimSuffix(run, "run")+"shop:main", "", 3),
		event("chat", "agent:shop:main", run, 4), event("chat", "agent:shop:x", "chosen", 5), result("1", `{"status":"ok"}`),
		result("1", `{"status":"late"}`), `{"type":"event","event":"tick","seq":6}`)
	c.expect(result("a", `{"status":"accepted","runId":"run"}`), event("chat", "agent:shop:main", "run", 1),
		event("chat", "agent:shop:x", "chosen", 2), result("a", `{"status":"ok"}`), `{"type":"event","event":"tick","seq":3}`)

	for id, want := range map[string]string{"chosen": `"runId":"chosen"`, "theirs": `-theirs"`} {
		c.send(call("b", "chat.abort", `{"sessionKey":"agent:shop:x","runId":"`+id+`"}`))
		contains(t, g.text(), want)
	}
}

func TestBoundOpenRequestsAreBounded(t *testing.T) {
	t.Parallel()
	for id, fit := range map[string]int{"x": 1024, strings.Repeat("x", 60<<10): 4} {
		_, c, g := boundRig(t)
		run := call(id, "agent", `{"idempotencyKey":"r","message":"hi"}`)
		for i := range fit {
			c.send(run)
			g.text()
			g.send(result(fmt.Sprint(i+1), `{"status":"accepted"}`)) // which frees its slot, and leaves it open
			c.text()
		}
		c.send(run)
		contains(t, c.text(), "too many requests")
		g.send(result("1", "{}"))
		c.text()
		c.send(run)
		g.text()
	}
}

func TestKnownRunsAreBounded(t *testing.T) {
	t.Parallel()
	_, c, g := boundRig(t)
	long := strings.Repeat("r", 129)
	for i := range 258 {
		g.send(
			`{"type":"event","event":"chat","payload":{"sessionKey":"agent:shop:x","runId":"` + map[bool]string{true: long, false: fmt.Sprint("run", i)}[i == 257] + `"}}`,
		)
		c.text()
	}
	for id, want := range map[string]string{"run0": `-run0"`, "run1": `"run1"`, long: "-" + long} {
		c.send(call("b", "chat.abort", `{"sessionKey":"agent:shop:x","runId":"`+id+`"}`))
		contains(t, g.text(), want)
	}
}

func TestASharedKeyStartsARunInASessionThatTheGatewayNames(t *testing.T) {
	t.Parallel()
	_, c, g := boundRig(t)
	c.send(call("q", "sessions.create", `{"message":"hi"}`))
	g.expect(call("1", "sessions.create", `{"agentId":"shop","message":"hi"}`))
}

func TestTheGatewaysLogIsNotHandedOut(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{UpstreamToken: gatewayToken, Policy: boundPolicy(shop)})
	client, gateway, _, _ := r.login("k")
	for source, served := range map[string]bool{"/tmp/openclaw/openclaw-2026-01-01.log": false, "list.csv": true} {
		r.mu.Lock()
		r.says["sessions.get"] = `{"messages":[{"openclawDelivery":{"mediaUrls":["` + source + `"]},` +
			`"openclawDisplayContent":[{"attachment":{"artifactId":"artifact_managed_media_1","kind":"document"}}]}]}`
		r.mu.Unlock()
		client.send(call("q", "artifacts.download", `{"sessionKey":"main","artifactId":"artifact_managed_media_1"}`))
		if served {
			contains(t, gateway.text(), "artifacts.download")
		} else {
			contains(t, client.text(), "outside the agent's workspace")
		}
	}
}
