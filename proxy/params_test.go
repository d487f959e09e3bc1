package proxy_test

import (
	"testing"

	"methodgate/authz"
	"methodgate/proxy"
)

func TestOnlyListedParamsReachTheGateway(t *testing.T) {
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
	c := newCrowd(t, proxy.Config{}, ", allow: [chat.send, methodgate.whoami], params: {chat.send: {thinking: []}}")
	al, own := c.join("al")
	al.send(call("q", "chat.send", `{"sessionKey":"s","idempotencyKey":"r","message":"hi","thinking":"high"}`))
	contains(t, al.text(), "params.thinking must be absent")
	contains(t, c.post("/v1/responses", bearer("k"), `{"user":"al"}`), "403", "rules for its params")
	al.send(call("q", "chat.send", `{"sessionKey":"s","idempotencyKey":"r","message":"hi"}`))
	lacks(t, own.text(), "thinking")
}

func TestAnAllowListNeedsNoKeys(t *testing.T) {
	r := newRig(t, proxy.Config{Policy: policyOf(authz.Config{}, "allow: [health]"), HTTPAllow: routes("POST /hooks/*")})
	c, g := r.open(`"operator.admin"`)
	c.ask("status", "not in the policy's allow list")
	passes(c, g, "health")
	contains(t, r.fetch("POST /hooks/agent", "", ""), "403", "allow list")
}
