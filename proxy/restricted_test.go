package proxy_test

import (
	"strings"
	"testing"

	"methodgate/authz"
	"methodgate/proxy"
)

func autoPolicy(entries ...string) *authz.Policy {
	return policyOf(authz.Config{Profile: authz.Auto}, keyFile(entries...))
}

func TestADashboardIsNarrowedOncePeopleCome(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{UpstreamToken: gatewayToken, Policy: autoPolicy("wall", reads)})
	c, g, _, _ := r.login("wall")
	const reply = `{"type":"event","event":"chat","payload":{"sessionKey":"agent:shop:x"},"seq":1}`
	g.send(reply)
	c.expect(reply)
	passes(c, g, "chat.history")

	r.SetPolicy(autoPolicy("wall", reads, "al", shop+", sessions: private"))
	c.ask("chat.history", "FORBIDDEN", "the policy has people")
	g.send(strings.Replace(reply, `"seq":1`, `"seq":2`, 1),
		`{"type":"event","event":"health","payload":{"agents":[{"sessions":{"count":1,"recent":[{"key":"hers"}]}}]},"seq":3}`,
		`{"type":"event","event":"presence","payload":{"presence":[{"watchedSessions":["hers"]}]}}`,
		result("s", `{"runtimeVersion":"1","queuedSystemEvents":["her title"]}`))
	c.expect(`{"type":"event","event":"health","payload":{"agents":[{"sessions":{"count":1,"recent":[]}}]},"seq":2}`,
		`{"type":"event","event":"presence","payload":{"presence":[{"watchedSessions":[]}]}}`,
		result("s", `{"runtimeVersion":"1","queuedSystemEvents":[]}`))

	fresh := r.offer(`"token":"wall"`)
	r.greet(strings.Replace(keyHello, `"health":{"ok":true}`, `"health":{"recent":["hers"]}`, 1))
	contains(t, fresh.text(), `"health":{"recent":[]}`)

	for target, want := range map[string]string{
		"/control-ui-config.json": "200", "/avatar/main": "200", "/api/chat/media/outgoing/a": "403",
		"/__openclaw__/assistant-media?source=media://inbound/a.png": "403", "/__openclaw__/workspace-icon/x": "403",
	} {
		if got := r.fetch("GET "+target, bearer("wall"), ""); !strings.HasPrefix(got, want) {
			t.Errorf("%s: got %s, want %s", target, got, want)
		}
	}
}

func TestBesidePeopleOnlyATrustedKeyRunsAnyAgent(t *testing.T) {
	t.Parallel()
	const api = writes + ", openai: true"
	r := newRig(t, proxy.Config{UpstreamToken: gatewayToken, Policy: keys("bot", api, "own", api+", trusted: true", "al", shop+", sessions: private")})
	contains(t, r.post("/v1/responses", bearer("bot"), "{}"), "403", "the policy has people")
	r.login("own")
	contains(t, r.post("/v1/responses", bearer("own"), "{}"), "200")
}

func TestAReaderGetsNoFileByItsPath(t *testing.T) {
	t.Parallel()
	entries := []string{"wall", reads, "named", reads + ", unlock: [assistant.media.get]"}
	for _, policy := range []*authz.Policy{keys(entries...), autoPolicy(entries...)} {
		r := newRig(t, proxy.Config{UpstreamToken: gatewayToken, Policy: policy})
		r.login("wall")
		r.login("named")
		const route = "GET /__openclaw__/assistant-media?"
		for query, want := range map[string]string{
			"source=media://inbound/a.png": "200", "source=/w/.env": "403", "source=.env&mediaTicket=t": "403",
			"source=media://inbound/a.png&source=/w/.env": "403", "source=/w/.env;&source=media://inbound/a.png": "403",
			"source=media://inbound/..%252F.env": "403",
		} {
			if got := r.fetch(route+query, bearer("wall"), ""); !strings.HasPrefix(got, want) {
				t.Errorf("%s: got %s, want %s", query, got, want)
			}
		}
		contains(t, r.fetch(route+"source=/w/.env", bearer("named"), ""), "200 ")
	}
}

func TestAReaderGetsNoWebhooksAddress(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "wall", reads, "own", reads+", trusted: true")
	listing := result("1", `{"jobs":[{"delivery":{"mode":"webhook","to":"https://h/a"}},{"failureAlert":{"mode":"webhook","to":"https://h/a/secret"}}],`+
		`"deliveryPreviews":{"1":{"label":"webhook:https://h/a"}}}`)
	c, g, _, _ := r.login("wall")
	g.send(listing)
	got := c.text()
	contains(t, got, `"label":"webhook:https://hidden.invalid/"`)
	lacks(t, got, "//h/", "secret")
	c, g, _, _ = r.login("own")
	g.send(listing)
	c.expect(listing)
}
