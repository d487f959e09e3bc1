package proxy_test

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/proxy"
)

const gatewayToken = "the-gateway-token-0123456789"

// keys takes each key's name, which is also its secret, then the rest of its entry.
func keys(entries ...string) *authz.Policy { return policyOf(authz.Config{}, keyFile(entries...)) }

func keyFile(entries ...string) string {
	file := "keys:\n"
	for i := 0; i < len(entries); i += 2 {
		file += fmt.Sprintf("- {name: %s, hash: '%s', %s}\n", entries[i], authz.HashKey(entries[i]), entries[i+1])
	}
	return file
}

const reads = "scopes: [operator.read]"

// keyConfig sets Observe, to show that it changes nothing.
func keyConfig(entries ...string) proxy.Config {
	return proxy.Config{UpstreamToken: gatewayToken, Observe: true, Policy: keys(entries...)}
}

func keyRig(t *testing.T, entries ...string) *rig { return newRig(t, keyConfig(entries...)) }

func (r *rig) offer(auth string) *wire {
	r.t.Helper()
	c := r.dial("/plugin/socket?token=x",
		"Origin: https://ui.example\nX-Forwarded-User: root\nX-Forwarded-For: 203.0.113.5\nAuthorization: x")
	contains(r.t, c.text(), "connect.challenge")
	c.send(connectWith(`"role":"node","scopes":["operator.admin"],"auth":{` + auth + `}`))
	return c
}

type upstreamConnect struct {
	ID     string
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
	g, sent = r.greet(keyHello)
	return c, g, sent, c.text()
}

const keyHello = `{"type":"res","id":"c","ok":true,"payload":{"type":"hello-ok","protocol":4,"server":{"version":"2026.9.6"},
	"features":{"methods":["health","status"],"events":["tick","chat"]},
	"snapshot":{"presence":["someone"],"health":{"ok":true},"stateDir":"/state"},"auth":{"role":"operator","scopes":["operator.admin"],"deviceToken":"secret"}}}`

// greet plays the gateway's part in the next sign-in of the sidecar's.
func (r *rig) greet(answer string) (g *wire, sent upstreamConnect) {
	r.t.Helper()
	g = r.accept()
	g.send(`{"type":"event","event":"connect.challenge","payload":{"nonce":"theirs","ts":1}}`)
	if err := json.Unmarshal([]byte(g.text()), &sent); err != nil {
		r.t.Fatal(err)
	}
	g.send(strings.Replace(answer, `"c"`, strconv.Quote(sent.ID), 1))
	return g, sent
}

func TestKeyHandshake(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "wide", reads, "narrow", reads+", allow: [status]")
	const gatewayToken = "the-gateway-token" // which is short, and still serves keys
	r.SetUpstreamToken(gatewayToken)
	c, g, sent, hello := r.login("wide")
	const device = "364a6c1aafa23a98aa831f8c226747439f02d22154f4c5bdeb437a6779523167" // pinned, since a change would orphan every pairing record
	if want := fmt.Sprint(
		"{operator [operator.read] map[password:" + gatewayToken + " token:" + gatewayToken + "] {" + device + " theirs}}",
	); fmt.Sprint(sent.Params) != want {
		t.Errorf("the gateway got %v", sent.Params)
	}
	seen := fmt.Sprint(g.request.Header)
	if g.request.RequestURI != "/" || "http://"+g.request.Host != r.upstream.URL || !strings.Contains(seen, "ui.example") ||
		strings.Contains(seen, "Forwarded") || strings.Contains(seen, "Authorization") {
		t.Errorf("the gateway got %s at %s with %s", g.request.RequestURI, g.request.Host, seen)
	}
	contains(t, hello, `"auth":{"role":"operator","scopes":["operator.read"]}`, "someone", "/state")
	c.ask(authz.WhoAmI, `"scopes":["operator.read"],"key":"wide"`)
	c.ask("chat.send", "FORBIDDEN")
	passes(c, g, "health")

	_, _, other, hello := r.login("narrow")
	contains(t, hello, `"features":{"events":["tick"],"methods":["status"]}`,
		`"snapshot":{"authMode":"token","health":{},"presence":[]}`)
	r.SetUpstreamToken("rotated")
	_, _, rotated, _ := r.login("wide")
	if other.Params.Device.ID == device || rotated.Params.Device.ID == device || rotated.Params.Auth["token"] != "rotated" {
		t.Errorf("another key gave %v, and another token %v", other, rotated)
	}
}

func TestWrongKeys(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "good", reads, "expired", reads+", expires: 2020-01-01")
	attempts := []string{
		``,
		`"token":""`,
		`"token":"expired"`,
		`"token":"` + gatewayToken + `"`,
		`"deviceToken":"good"`,
		`"Token":"good"`,
		`"token":["good"]`,
		`"token":"` + authz.HashKey("good").String() + `"`,
		`"token":"Good"`,
		`"token":"x"`,
		`"token":"x"`,
	}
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
	t.Parallel()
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
	r.saw("close deny revoked", "close deny expired")
	c.ask("status", "denied for this key")
	passes(c, g, "health")

	slowGateway.send(helloAs("operator", reader)) // revoked during its handshake
	contains(t, slow.text(), "AUTH_TOKEN_MISMATCH")
}

func TestKeyRateIsSharedAndSurvivesReloads(t *testing.T) {
	t.Parallel()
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
	t.Parallel()
	event := func(name string, seq, size int) string {
		return fmt.Sprintf(`{"type":"event","payload":{"event":"cron","seq":1,"pad":%q},"event":%q,"seq":%d}`,
			strings.Repeat("x", size), name, seq)
	}
	const answer, unnumbered = `{"type":"res","id":"1","event":"chat"}`, `{"type":"event","event":"chat"}`
	r := keyRig(t, "bot", reads)
	c, g, _, _ := r.login("bot")
	g.send(event("chat", 1, 0))
	c.expect(event("chat", 1, 0))

	r.SetPolicy(keys("bot", reads+", allow: [health], events: [cron]"))
	g.frame(ws.OpText, false, event("chat", 2, 0)[:20])
	g.frame(ws.OpContinuation, true, event("chat", 2, 0)[20:])
	go g.send(event("tick", 3, 0), unnumbered, "not JSON", event("chat", 4, 300_000), answer, event("cron", 5, 300_000),
		event("shutdown", 10, 0))
	c.expect(event("tick", 2, 0), answer, event("cron", 3, 300_000), event("shutdown", 8, 0)) // the gateway's own gap stays

	r.SetPolicy(keys("bot", reads))
	g.send(event("chat", 11, 0))
	c.expect(event("chat", 9, 0))
}

func TestGatewayLearnsThePublicHostOnceThatIsSafe(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "k", reads)
	for i, want := range []string{strings.TrimPrefix(r.upstream.URL, "http://"), "claw.example"} {
		if _, g, _, _ := r.login("k"); g.request.Host != want {
			t.Errorf("sign-in %d had Host %s", i, g.request.Host)
		}
	}
}

func TestRefusalsThatAreNotTheKeysFault(t *testing.T) {
	t.Parallel()
	fixes := []string{"METHODGATE_UPSTREAM_TOKEN", "devices approve", "allowedOrigins", "update the older", "locked methodgate out"}
	for _, c := range []struct{ refusal, answer, fix string }{
		{`"code":"INVALID_REQUEST","details":{"code":"AUTH_TOKEN_MISMATCH"}`, `"code":"UNAVAILABLE"`, fixes[0]},
		{`"code":"INVALID_REQUEST","message":"unauthorized: gateway token mismatch"`, `"code":"UNAVAILABLE"`, fixes[0]},
		{`"code":"NOT_PAIRED"`, "NOT_PAIRED", fixes[1]},
		{`"details":{"code":"CONTROL_UI_ORIGIN_NOT_ALLOWED"}`, "ORIGIN", fixes[2]},
		{`"details":{"code":"PROTOCOL_MISMATCH"}`, "PROTOCOL", fixes[3]},
		{`"details":{"code":"AUTH_RATE_LIMITED"},"retryAfterMs":250000`, `"retryAfterMs":250000`, fixes[4]},
		{`"code":"UNAVAILABLE"`, "UNAVAILABLE", "no connections yet"},
		{`"code":"NEW"`, "NEW", "log says why"},
	} {
		r := keyRig(t, "k", reads)
		client := r.offer(`"token":"k"`)
		r.greet(`{"type":"res","id":"c","ok":false,"error":{` + c.refusal + `}}`)
		contains(t, client.text(), c.answer)
		contains(t, r.log.String(), c.fix)
		lacks(t, r.log.String(), slices.DeleteFunc(slices.Clone(fixes), func(fix string) bool { return fix == c.fix })...)
	}
	r := keyRig(t, "k", reads)
	contains(t, r.offer(`"bootstrapToken":"x"`).text(), "takes keys")
	c := r.offer(`"token":"k"`)
	r.greet(strings.Replace(keyHello, `"role":"operator"`, `"role":"node"`, 1))
	contains(t, c.text(), "another role")
}

func TestAStaleTokenIsNotOfferedAgain(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "k", writes+", openai: true")
	c := r.offer(`"token":"k"`)
	r.greet(`{"type":"res","id":"c","ok":false,"error":{"details":{"code":"AUTH_TOKEN_MISMATCH"}}}`)
	c.text()
	for range 12 {
		contains(t, r.offer(`"token":"k"`).text(), "cannot sign in")
		contains(t, r.fetch("GET /v1/models", bearer("k"), ""), "503")
	}
	if len(r.gateways)+len(r.web) > 0 {
		t.Error("the gateway was offered the token again")
	}
	r.SetUpstreamToken("repaired")
	_, _, _, hello := r.login("k")
	contains(t, hello, "hello-ok")
}

func TestHelloTellsTheLowerPayloadLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{UpstreamToken: gatewayToken, Policy: keys("k", reads), Limits: proxy.Limits{MessageBytes: 1 << 20}})
	c := r.dial("/", "")
	c.text()
	c.send(connectWith(`"client":{"id":"cli","instanceId":"tab-1"},"auth":{"token":"k"}`))
	g := r.accept()
	g.send(`{"type":"event","event":"connect.challenge","payload":{"nonce":"n","ts":1}}`)
	contains(t, g.text(), `"instanceId":"tab-1"`)
	g.send(strings.Replace(keyHello, `"auth"`, `"policy":{"maxPayload":26214400},"auth"`, 1))
	contains(t, c.text(), `"maxPayload":1048576`)
}

func TestTheUIIsToldToKeepItsKey(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "k", reads+", allow: [health]")
	c := r.offer(`"token":"k"`)
	r.greet(keyHello) // the gateway tells only an admin its mode
	contains(t, c.text(), `"authMode":"token"`)
}

func TestRotationKeepsTheDevice(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "old", reads)
	c, _, before, _ := r.login("old")
	r.SetPolicy(keys("new", reads+", device: "+authz.HashKey("old").DeviceText()))
	c.expectClose(1008)
	if _, _, after, _ := r.login("new"); after.Params.Device.ID != before.Params.Device.ID {
		t.Error("the device changed")
	}
}

func TestRevocationDoesNotWaitForAFrame(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "k", writes) // whose messages are streamed
	c, g, _, _ := r.login("k")
	frame := g.encode(ws.NewTextFrame([]byte(sized("res", 1000))))
	g.raw(frame[:500])
	must(io.ReadFull(c.in, make([]byte, 500)))
	r.SetPolicy(keys("other", reads))
	time.Sleep(time.Second) // well over the wait for a revoked client, and under that for any other
	g.raw(frame[500:])
	c.expectEOF()
}

func TestAutoLeavesAdvertisedMethodsToTheGateway(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		ceiling authz.Scopes
		granted string
		passes  bool
	}{{0, reader, true}, {authz.Read, reader, true}, {authz.Read, reader + `,"operator.future"`, false}} {
		r := newRig(t, proxy.Config{Policy: policyOf(authz.Config{Profile: authz.Auto, MaxScopes: c.ceiling}, "deny: [future.denied]")})
		client, g := r.pair()
		hello := signIn(client, g, connectWith(""),
			strings.Replace(helloAs("operator", c.granted), `"health"`, `"future.get","future.denied"`, 1))
		client.ask("future.hidden", "unknown method")
		client.ask("future.denied", "denied by policy")
		if lacks(t, r.log.String(), "METHODGATE_PROFILE"); !c.passes {
			lacks(t, hello, "future.get")
			client.ask("future.get", "unknown method")
			continue
		}
		passes(client, g, "future.get")
		r.SetPolicy(policyOf(authz.Config{Profile: authz.Auto, MaxScopes: c.ceiling}, ""))
		passes(client, g, "future.denied")
		r.saw("request allow left_to_gateway future.get")
	}
}

func TestAKeyThatCannotGetInCostsTheGatewayNothing(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "k", reads)
	r.SetPolicy(policyOf(authz.Config{Roles: []authz.Role{authz.Node}},
		fmt.Sprintf("keys: [{name: k, hash: '%s', %s}]", authz.HashKey("k"), reads)))
	contains(t, r.offer(`"token":"k"`).text(), "role is not allowed")
	if len(r.gateways) > 0 {
		t.Error("the gateway was dialled")
	}
}

func TestAKeyThatChangesDuringItsHandshakeStaysOut(t *testing.T) {
	t.Parallel()
	for _, change := range []string{"expires: 2020-01-01", "device: " + authz.HashKey("other").DeviceText()} {
		r := keyRig(t, "k", reads)
		c := r.offer(`"token":"k"`)
		eventually(t, "the dial", func() bool { return len(r.gateways) > 0 })
		r.SetPolicy(keys("k", reads+", "+change))
		r.greet(keyHello)
		contains(t, c.text(), "AUTH_TOKEN_MISMATCH")
	}
}

func TestTheRecordOfAnExpiredKeySaysSo(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "old", reads+", expires: 2020-01-01")
	contains(t, r.offer(`"token":"old"`).text(), "AUTH_TOKEN_MISMATCH")
	r.saw("handshake deny bad_key")
	contains(t, r.fetch("GET /avatar/main", bearer("old"), ""), "401", "has expired")
	r.mu.Lock()
	defer r.mu.Unlock()
	if want := "unauthorized: the key or the token has expired"; !slices.Equal(r.messages, []string{want, want}) {
		t.Errorf("the records say %q, want %q twice", r.messages, want)
	}
}
