package proxy_test

import (
	"strings"
	"testing"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/proxy"
)

func TestWhoAConnectionIs(t *testing.T) {
	t.Parallel()
	const asksAdmin, asksRead = `"role":"operator","scopes":["operator.admin"]`, `"scopes":["operator.read"],"Scopes":["operator.admin"]`
	r := newRig(t, proxy.Config{})
	for _, c := range []struct{ asked, hello, want string }{
		{asksAdmin, `"protocol":4,"auth":{"role":"operator","scopes":["operator.read","future"]}`, `"scopes":["operator.read"]`},
		{asksRead, `"protocol":4,"auth":{"role":"operator","scopes":["operator.admin"]}`, `"scopes":["operator.admin"]`},
		{asksAdmin, `"protocol":4,"auth":{"role":"operator"},"Auth":{"scopes":["operator.admin"]}`, `"scopes":[]`},
		{asksAdmin, `"protocol":4,"auth":{"role":"node","scopes":["operator.admin"]}`, "node role cannot"},
		{asksAdmin, `"protocol":4,"auth":{"role":"worker","scopes":["operator.admin"]}`, "requires operator role"},
		{asksAdmin, `"protocol":4`, "requires operator role"},
		{asksRead, `"protocol":4,"server":{"version":"2026.7.35"},"auth":{"role":"operator","scopes":["operator.admin"],"deviceToken":"t"}`, `"scopes":["operator.read"]`},
		{asksRead, `"protocol":4,"server":{"version":"2026.9.6"},"auth":{"role":"operator","scopes":["operator.admin"],"deviceToken":"t"}`, `"scopes":["operator.admin"]`},
		{asksAdmin, `"protocol":3`, `{"role":"operator","scopes":[]}`},
		{`"role":"node"`, `"protocol":3`, "node role cannot"},
		{asksRead, `"protocol":3,"auth":{"role":"operator","scopes":["operator.admin"]}`, `"scopes":["operator.read"]`},
		{``, `"protocol":3,"auth":{"role":"operator","scopes":["operator.admin"]}`, `"scopes":[]`},
	} {
		client, g := r.pair()
		if got := signIn(client, g, connectWith(c.asked), helloWith(c.hello)); got != helloWith(c.hello) {
			t.Errorf("hello-ok was changed to %s", got)
		}
		client.ask(authz.WhoAmI, c.want)
	}
}

func TestRequestsBehindConnectWait(t *testing.T) {
	t.Parallel()
	c, g := newRig(t, proxy.Config{}).pair()
	const challenge, connect = `{"type":"event","event":"connect.challenge"}`, `{"type":"req","id":"\u0063","method":"connect"}`
	g.send(challenge)
	c.expect(challenge)
	c.send(connect, req("1", "config.set"), req("c", "health"))
	g.expect(connect)
	// Neither a hello-ok for another request nor one inside an event counts.
	others := []string{
		strings.Replace(helloAs("operator", admin), `"c"`, `"other"`, 1),
		strings.Replace(helloAs("operator", admin), `"res"`, `"event","event":"e"`, 1),
	}
	g.send(others...)
	c.expect(others...)
	hello := helloWith(
		`"pad":"` + strings.Repeat("x", 200_000) + `","protocol":4,"auth":{"role":"operator","scopes":["operator.read"]}`,
	)
	go g.send(hello)
	c.expect(hello)
	contains(t, c.text(), `"id":"1"`, "FORBIDDEN")
	g.expect(req("c", "health"))

	// Nothing later changes who it is.
	g.send(helloAs("operator", admin))
	c.expect(helloAs("operator", admin))
	c.ask("connect", "INVALID_REQUEST")
	c.ask("config.set", "FORBIDDEN")
	passes(c, g, "health")
}

func TestConnectInTheUpgradesOwnPacket(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	early := (&wire{client: true}).encode(ws.NewTextFrame([]byte(connectWith(""))))
	contains(t, r.fetch("GET /", upgrade, string(early)), "101")
	r.accept().expect(connectWith(""))
}

func TestFailedHandshakes(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	const refusal = `{"type":"res","id":"c","ok":false,"error":{"code":"NOT_PAIRED"}}`
	c, g := r.pair()
	c.send(connectWith(""), req("1", "health"), connectWith(""))
	g.expect(connectWith(""))
	g.send(refusal, helloAs("operator", admin))
	g.frame(ws.OpClose, true, closeBody(1008, "pairing required"))
	c.expect(refusal, helloAs("operator", admin))
	c.send(req("2", "health"))
	c.expectClose(1008)
	g.expectFrame(ws.OpClose, closeBody(1008, "pairing required"))

	for _, first := range []string{req("1", "health"), req("1", "Connect"), `{"type":"req","id":"1","method":"health","method":"connect"}`} {
		c, g = r.pair()
		c.send(first, connectWith(""))
		contains(t, c.text(), `"id":"1"`, "INVALID_REQUEST", "invalid handshake")
		c.expectClose(1008)
		g.expectClose(1001)
	}

	c, g = r.pair()
	c.send(connectWith(""), req("1", "health"))
	g.expect(connectWith(""))
	g.send(`{"type":"res","id":"c","ok":true,"payload":{"auth":{"role":"operator","scopes":["operator.admin"]}}}`)
	c.expectClose(1011)
	g.expectClose(1001)
	r.saw("handshake deny gateway_refused", "handshake deny not_connect", "handshake deny gateway_unavailable")
}

func TestCeiling(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Policy: policyOf(authz.Config{MaxScopes: authz.Read}, "")})
	for header, want := range map[string]string{
		"": "operator.read,operator.sessions.read",
		"X-OpenClaw-Scopes: operator.admin, operator.read":                 "operator.read",
		"X-OpenClaw-Scopes: operator.admin\nConnection: X-OpenClaw-Scopes": "",
		"X-OpenClaw-Scopes:": "",
	} {
		c, g := r.dial("/", header), r.accept()
		if got := g.request.Header["X-Openclaw-Scopes"]; len(got) != 1 || got[0] != want {
			t.Errorf("with %q the gateway got %q", header, got)
		}
		contains(t, signIn(c, g, connectWith(""), helloAs("operator", reader)), `"scopes":["operator.read"]`, `"methods":["health"]`)
		c.ask("chat.send", "missing scope: operator.write")
		passes(c, g, "health")
	}
	for range 2 {
		c, g := r.pair()
		contains(t, signIn(c, g, connectWith(""), helloAs("operator", `"operator.write"`)), `"ok":false`, "use a key")
		c.expectClose(1008)
	}
	r.saw("handshake deny over_ceiling")
	for _, warning := range []string{"ignores X-OpenClaw-Scopes", "unknown=1 fitting_profile=openclaw-2026.9"} {
		if n := strings.Count(r.log.String(), warning); n != 1 {
			t.Errorf("%q was logged %d times", warning, n)
		}
	}
}

func TestRoleShutOut(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Policy: policyOf(authz.Config{Roles: []authz.Role{authz.Operator}}, "")})
	c, g := r.pair()
	c.send(connectWith(`"role":"node"`))
	contains(t, c.text(), `"id":"c"`, "role is not allowed")
	c.expectClose(1008)
	g.expectClose(1001)

	c, g = r.pair()
	contains(t, signIn(c, g, connectWith(""), helloAs("node", "")), `"ok":false`, "role is not allowed")
	c.expectClose(1008)
}
