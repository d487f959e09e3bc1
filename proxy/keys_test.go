package proxy_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/proxy"
)

const gatewayToken = "the-gateway-token"

// keys takes each key's name, which is also its secret, then the rest of its entry.
func keys(entries ...string) *authz.Policy {
	file := "keys:\n"
	for i := 0; i < len(entries); i += 2 {
		file += fmt.Sprintf("- {name: %s, hash: '%s', %s}\n", entries[i], authz.HashKey(entries[i]), entries[i+1])
	}
	return policyOf(authz.Config{}, file)
}

const reads = "scopes: [operator.read]"

func keyRig(t *testing.T, entries ...string) *rig {
	// Observe is set to show that it changes nothing.
	return newRig(t, proxy.Config{UpstreamToken: gatewayToken, Observe: true, Policy: keys(entries...)})
}

func (r *rig) offer(auth string) *wire {
	r.t.Helper()
	c := r.dial("/plugin/socket?token=x", "Origin: https://ui.example\nX-Forwarded-User: root\nX-Forwarded-For: 203.0.113.5\nAuthorization: x")
	contains(r.t, c.text(), "connect.challenge")
	c.send(connectWith(`"role":"node","scopes":["operator.admin"],"auth":{` + auth + `}`))
	return c
}

type upstreamConnect struct {
	Params struct {
		Role   string
		Scopes []string
		Auth   map[string]string
		Device struct{ ID, Nonce string }
	}
}

// login returns both ends, what the gateway was sent and what the client was told.
func (r *rig) login(key string) (c, g *wire, sent upstreamConnect, hello string) {
	r.t.Helper()
	c = r.offer(`"token":"wrong","password":"` + key + `"`)
	g = r.accept()
	g.send(`{"type":"event","event":"connect.challenge","payload":{"nonce":"theirs","ts":1}}`)
	if err := json.Unmarshal([]byte(g.text()), &sent); err != nil {
		r.t.Fatal(err)
	}
	g.send(helloWith(`"protocol":4,"features":{"methods":["health","status"],"events":["tick","chat"]},
		"snapshot":{"presence":["someone"],"health":{"ok":true},"stateDir":"/state"},"auth":{"role":"operator","scopes":["operator.admin"],"deviceToken":"secret"}`))
	return c, g, sent, c.text()
}

func TestKeyHandshake(t *testing.T) {
	r := keyRig(t, "wide", reads, "narrow", reads+", allow: [status]")
	c, g, sent, hello := r.login("wide")
	const device = "364a6c1aafa23a98aa831f8c226747439f02d22154f4c5bdeb437a6779523167" // pinned, since a change would orphan every pairing record
	if want := fmt.Sprint("{operator [operator.read] map[token:" + gatewayToken + "] {" + device + " theirs}}"); fmt.Sprint(sent.Params) != want {
		t.Errorf("the gateway got %v", sent.Params)
	}
	seen := fmt.Sprint(g.request.Header)
	if g.request.RequestURI != "/" || "http://"+g.request.Host != r.upstream.URL || !strings.Contains(seen, "ui.example") || strings.Contains(seen, "Forwarded") || strings.Contains(seen, "Authorization") {
		t.Errorf("the gateway got %s at %s with %s", g.request.RequestURI, g.request.Host, seen)
	}
	contains(t, hello, `"auth":{"role":"operator","scopes":["operator.read"]}`, "someone", "/state")
	c.ask(authz.WhoAmI, `"scopes":["operator.read"],"key":"wide"`)
	c.ask("chat.send", "FORBIDDEN")
	passes(c, g, "health")

	_, _, other, hello := r.login("narrow")
	contains(t, hello, `"features":{"events":["tick"],"methods":["status"]}`, `"snapshot":{"health":{},"presence":[]}`)
	r.SetUpstreamToken("rotated")
	_, _, rotated, _ := r.login("wide")
	if other.Params.Device.ID == device || rotated.Params.Device.ID == device || rotated.Params.Auth["token"] != "rotated" {
		t.Errorf("another key gave %v, and another token %v", other, rotated)
	}
}

func TestWrongKeys(t *testing.T) {
	r := keyRig(t, "good", reads, "expired", reads+", expires: 2020-01-01")
	attempts := []string{``, `"token":""`, `"token":"expired"`, `"token":"` + gatewayToken + `"`, `"deviceToken":"good"`, `"Token":"good"`, `"token":["good"]`,
		`"token":"` + authz.HashKey("good").String() + `"`, `"token":"Good"`, `"token":"x"`, `"token":"x"`}
	for i, auth := range attempts {
		c, want := r.offer(auth), "AUTH_TOKEN_MISMATCH"
		if i == 10 {
			want = "AUTH_RATE_LIMITED"
		}
		contains(t, c.text(), `"id":"c","ok":false`, want)
		c.expectClose(1008)
	}
	if len(r.gateways) > 0 {
		t.Error("a wrong key made the sidecar dial the gateway")
	}
	c, g, _, _ := r.login("good")
	passes(c, g, "health")
	r.saw("handshake deny bad_key", "handshake deny rate_limited")

	r.upstream.Close()
	c = r.offer(`"token":"good"`)
	contains(t, c.text(), "UNAVAILABLE", `"retryable":true`)
	c.expectClose(1013)
}

func TestKeyLifecycle(t *testing.T) {
	r := keyRig(t, "removed", reads, "rescoped", reads, "rerolled", reads, "expiring", reads, "edited", reads)
	var doomed []*wire
	for _, key := range []string{"removed", "rescoped", "rerolled", "expiring"} {
		c, _, _, _ := r.login(key)
		doomed = append(doomed, c)
	}
	c, g, _, _ := r.login("edited")
	slow, slowGateway := r.offer(`"token":"removed"`), r.accept()

	r.SetPolicy(keys("rescoped", "scopes: [operator.write]", "rerolled", reads+", role: node", "edited", reads+", deny: [status]",
		"expiring", reads+", expires: "+time.Now().Add(200*time.Millisecond).Format(time.RFC3339Nano)))
	for _, w := range doomed {
		w.expectClose(1008)
	}
	c.ask("status", "denied for this key")
	passes(c, g, "health")

	slowGateway.send(helloAs("operator", reader)) // revoked during its handshake
	contains(t, slow.text(), "AUTH_TOKEN_MISMATCH")
}

func TestKeyRateIsSharedAndSurvivesReloads(t *testing.T) {
	r := keyRig(t, "slow", reads+", rate: 2/h")
	c1, g1, _, _ := r.login("slow")
	c2, g2, _, _ := r.login("slow")
	c1.ask("chat.send", "FORBIDDEN") // which costs nothing
	passes(c1, g1, "health")
	passes(c2, g2, "health")
	r.SetPolicy(keys("slow", reads+", rate: 2/h", "new", reads))
	c1.ask("health", `"code":"UNAVAILABLE"`, `"retryable":true,"retryAfterMs":1`)
	r.SetPolicy(keys("slow", reads))
	passes(c1, g1, "status")
}

func TestEventFilter(t *testing.T) {
	event := func(name string, seq, size int) string {
		return fmt.Sprintf(`{"type":"event","payload":{"event":"cron","seq":1,"pad":%q},"event":%q,"seq":%d}`, strings.Repeat("x", size), name, seq)
	}
	const answer, unnumbered = `{"type":"res","id":"1","event":"chat"}`, `{"type":"event","event":"chat"}`
	r := keyRig(t, "bot", reads)
	c, g, _, _ := r.login("bot")
	g.send(event("chat", 1, 0))
	c.expect(event("chat", 1, 0))

	r.SetPolicy(keys("bot", reads+", allow: [health], events: [cron]"))
	g.frame(ws.OpText, false, event("chat", 2, 0)[:20])
	g.frame(ws.OpContinuation, true, event("chat", 2, 0)[20:])
	go g.send(event("tick", 3, 0), unnumbered, "not JSON", event("chat", 4, 300_000), answer, event("cron", 5, 300_000), event("shutdown", 10, 0))
	c.expect(event("tick", 2, 0), answer, event("cron", 3, 300_000), event("shutdown", 8, 0)) // the gateway's own gap stays

	r.SetPolicy(keys("bot", reads))
	g.send(event("chat", 11, 0))
	c.expect(event("chat", 9, 0))
}

func TestKeyOverHTTP(t *testing.T) {
	r := keyRig(t, "reader", reads, "listed", reads+", allow: [health]", "pairer", "scopes: [operator.pairing]", "node", reads+", role: node", "old", reads+", expires: 2020-01-01")
	for _, c := range []struct {
		target, header string
		exchanged      bool
	}{
		{"/control-ui-config.json", "Authorization: Bearer reader", true},
		{"/avatar/main", "X-OpenClaw-Token: reader", true},
		{"/__openclaw__/assistant-media?token=reader", "", true},
		{"/avatar/main", "Authorization: Bearer listed", false},
		{"/avatar/main", "Authorization: Bearer pairer", false},
		{"/avatar/main", "Authorization: Bearer node", false},
		{"/avatar/main", "Authorization: Bearer old", false},
		{"/avatar/main?token=" + gatewayToken, "Authorization: Bearer " + gatewayToken + "\nX-Forwarded-User: root", false},
		{"/sessions/main/history", "Authorization: Bearer reader", false},
		{"/avatar/../sessions/main/history", "Authorization: Bearer reader", false},
	} {
		answer, got := r.fetch("GET "+c.target, c.header, ""), <-r.web
		seen := fmt.Sprint(got.Header, got.URL.RawQuery)
		if strings.Contains(seen, gatewayToken) != c.exchanged || strings.Contains(seen, "reader") || strings.Contains(seen, "root") || c.exchanged && strings.Contains(answer, "grant=") {
			t.Errorf("%s with %q: the gateway got %s, and the client %s", c.target, c.header, seen, answer)
		}
	}
	contains(t, r.fetch("POST /tools/invoke", "Authorization: Bearer "+gatewayToken, ""), "403")
}
