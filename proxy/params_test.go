package proxy_test

import (
	"testing"

	"methodgate/authz"
	"methodgate/proxy"
)

func TestOnlyListedParamsReachTheGateway(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "k", writes+", allow: [node.invoke, health], params: {node.invoke: {command: [camera.snap]}}")
	c, g, _, _ := r.login("k")
	for _, params := range []string{`{"command":"secret"}`, `{"command":"camera.snap","command":"secret"}`, `{}`, `null`} {
		c.send(call("q", "node.invoke", params))
		answer := c.text()
		contains(t, answer, "FORBIDDEN", "params.command")
		lacks(t, answer, "secret")
	}
	c.ask("node.invoke", "params.command is required")
	r.saw("request deny outside_params node.invoke")
	listed := call("q", "node.invoke", `{ "command": "camera\u002esnap" }`)
	c.send(listed)
	g.expect(listed)
	passes(c, g, "health")
}

func TestParamsHoldForPeopleOnBothWires(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", allow: [chat.send, methodgate.whoami], params: {chat.send: {thinking: []}}")
	al, own := c.join("al")
	al.send(call("q", "chat.send", `{"sessionKey":"s","idempotencyKey":"r","message":"hi","thinking":"high"}`))
	contains(t, al.text(), "params.thinking must be absent")
	contains(t, c.post("/v1/responses", bearer("k"), `{"user":"al"}`), "403", "rules for its params")
	al.send(call("q", "chat.send", `{"sessionKey":"s","idempotencyKey":"r","message":"hi"}`))
	lacks(t, own.text(), "thinking")
}

func TestAnAllowListNeedsNoKeys(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Policy: policyOf(authz.Config{}, "allow: [health]"), HTTPAllow: opened("POST /hooks/*")})
	c, g := r.open(`"operator.admin"`)
	c.ask("status", "not in the policy's allow list")
	passes(c, g, "health")
	contains(t, r.fetch("POST /hooks/agent", "", ""), "403", "allow list")
}

func TestAPinnedKeyHearsOnlyItsOwnSessions(t *testing.T) {
	t.Parallel()
	event := func(session string) string {
		return `{"type":"event","event":"chat","payload":{"sessionKey":"agent:` + session + `"}}`
	}
	for _, c := range []struct{ entry, own, other string }{
		{writes + ", params: {chat.send: {sessionKey: [Bell]}}", "door:bell", "other:bell"},
		{writes + ", params: {chat.send: {sessionKey: [main]}}", "door:home", "door:main"},
		{writes + ", params: {chat.send: {sessionKey: ['agent:a:bell']}}", "a:bell", "a:bells"},
		{writes + ", params: {chat.send: {sessionKey: [bell], agentId: [a]}}", "a:bell", "door:bell"},
		{writes + ", params: {chat.send: {agentId: [a]}}", "a:any", "ab:any"},
		{shop + ", params: {chat.send: {sessionKey: [bell]}}", "shop:bell", "shop:main"},
	} {
		r := keyRig(t, "k", c.entry+", allow: [chat.send], events: [chat]")
		client := r.offer(`"token":"k"`)
		gateway := r.accept()
		gateway.send(`{"type":"event","event":"connect.challenge","payload":{"nonce":"n","ts":1}}`)
		gateway.text()
		gateway.send(helloWith(`"protocol":4,"server":{"version":"2026.9.6"},"auth":{"role":"operator","scopes":["operator.write"]},` +
			`"snapshot":{"sessionDefaults":{"defaultAgentId":"door","mainKey":"home"}}`))
		client.text()
		gateway.send(event(c.other), `{"type":"event","event":"chat","payload":{}}`, event(c.own))
		client.expect(event(c.own))
	}
}

func TestAPinnedPersonHearsOnlyThatSession(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", allow: [chat.send], events: [chat], params: {chat.send: {sessionKey: [main]}}")
	al, _ := c.join("al")
	c.feed.send(`{"type":"event","event":"chat","payload":{"sessionKey":"agent:shop:` + prefixOf("al") + `:other"}}`)
	c.emit("chat", "al", `"n":1`)
	al.expect(receivedAs("chat", `"n":1`, 1))
}
