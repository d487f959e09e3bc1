package proxy_test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/admit/routes"
	"methodgate/internal/authn/usertoken"
	"methodgate/internal/confine/people"
	"methodgate/proxy"
)

const perUser = shop + ", openai: true, sessions: per-user"

// A crowd is a rig with the per-user key k, and the gateway's end of the feed.
type crowd struct {
	*rig
	feed *wire
	seq  int
}

func newCrowd(t *testing.T, config proxy.Config, more string, hooks ...hook) *crowd {
	config.UpstreamToken, config.Policy = gatewayToken, boundPolicy(perUser+more)
	c := &crowd{rig: newRig(t, config, hooks...)}
	c.acceptFeed()
	return c
}

func (c *crowd) acceptFeed() {
	c.t.Helper()
	eventually(c.t, "the feed", func() bool { return len(c.feeds) > 0 })
	feed := <-c.feeds
	c.t.Cleanup(func() { feed.Close() })
	feed.send(`{"type":"event","event":"connect.challenge","payload":{"nonce":"n","ts":1}}`)
	lacks(c.t, feed.text(), "session-scoped-events")
	feed.send(strings.Replace(keyHello, `"c"`, `"connect"`, 1))
	contains(c.t, feed.text(), "sessions.subscribe")
	feed.send(result("1", "{}"))
	c.feed, c.seq = feed, 0
}

func (c *crowd) token(user string, life time.Duration) string {
	return must(usertoken.Issue(c.Policy().KeyNamed("k"), user, life, gatewayToken)).Token
}

func (c *crowd) join(user string) (client, gateway *wire) {
	c.t.Helper()
	client, gateway, _, hello := c.login(c.token(user, time.Hour))
	contains(c.t, hello, "hello-ok")
	return client, gateway
}

func prefixOf(user string) string { return people.New(authz.HashKey("k"), user).String() }

// emit sends an event about a user's main session through the feed.
func (c *crowd) emit(name, user, members string) {
	c.seq++
	c.feed.send(fmt.Sprintf(`{"type":"event","event":%q,"payload":{"sessionKey":"agent:shop:%s:main",%s},"seq":%d}`, name, prefixOf(user), members, c.seq))
}

func receivedAs(name, members string, seq int) string {
	return fmt.Sprintf(`{"type":"event","event":%q,"payload":{"sessionKey":"agent:shop:main",%s},"seq":%d}`, name, members, seq)
}

func TestEachPersonHearsOnlyTheirOwn(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	first := c.offer(`"token":"` + c.token("al", time.Hour) + `"`)
	own := c.accept()
	own.send(`{"type":"event","event":"connect.challenge","payload":{"nonce":"n","ts":1}}`)
	contains(t, own.text(), `"mode":"cli"`, `"caps":["session-scoped-events"]`)
	own.send(keyHello)
	contains(t, first.text(), `"mainSessionKey":"agent:shop:main"`)
	second, _ := c.join("al")
	bo, _ := c.join("bo")

	first.send(req("s", "sessions.subscribe"))
	contains(t, own.text(), `"method":"sessions.list"`, `"search":":`+prefixOf("al"))
	own.send(result("1", `{"sessions":[]}`))
	first.expect(result("s", `{"subscribed":true}`))

	c.emit("sessions.changed", "al", `"n":1`)
	c.emit("chat", "bo", `"n":2`)
	c.emit("chat", "al", `"runId":"`+prefixOf("al")+`-r"`)
	first.expect(receivedAs("sessions.changed", `"n":1`, 1), receivedAs("chat", `"runId":"r"`, 2))
	second.expect(receivedAs("chat", `"runId":"r"`, 1))
	bo.expect(receivedAs("chat", `"n":2`, 1))

	// Its own socket's copy is dropped, and a gap on either socket shows.
	own.send(`{"type":"event","event":"chat","payload":{"sessionKey":"agent:shop:`+prefixOf("al")+`:main"},"seq":1}`,
		`{"type":"event","event":"tick","seq":2}`, `{"type":"event","event":"tick","seq":9}`)
	first.expect(`{"type":"event","event":"tick","seq":3}`, `{"type":"event","event":"tick","seq":5}`)
	c.seq++
	c.emit("chat", "bo", `"n":3`)
	bo.expect(receivedAs("chat", `"n":3`, 3))

	c.feed.Close()
	bo.expectClose(1012)
}

func TestARunsEventsWaitForItsAnswer(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	al, own := c.join("al")
	tab, _ := c.join("al")
	al.send(call("q", "chat.send", `{"sessionKey":"main","idempotencyKey":"r"}`))
	contains(t, own.text(), `"sessionKey":"agent:shop:`+prefixOf("al")+`:main"`, `"idempotencyKey":"`+prefixOf("al")+`-r"`)
	c.emit("chat", "al", `"n":1`)
	tab.text()
	own.send(result("1", "{}"))
	al.expect(result("q", "{}"), receivedAs("chat", `"n":1`, 1))
}

func TestOneWhoStopsReadingHoldsUpNobody(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	stuck, _ := c.join("al")
	other, _ := c.join("bo")
	const events = 400 // of 64 KiB, which is more than the outbox and the kernel take
	for range events {
		c.emit("chat", "al", `"text":"`+strings.Repeat("x", 64<<10)+`"`)
	}
	c.emit("chat", "bo", `"n":1`)
	other.expect(receivedAs("chat", `"n":1`, 1))
	received := 0
	for ; !strings.Contains(stuck.text(), `"last"`); received++ {
		c.emit("chat", "al", `"last":1`)
	}
	if received >= events {
		t.Error("every event was kept for a client that did not read")
	}
}

func TestUsersTokens(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	const route = "/methodgate/v1/tokens"
	answer := c.post(route, bearer("k"), `{"user":"al","expires_in":600}`)
	contains(t, answer, "200", "no-store", `"expires_at":"`)
	token := regexp.MustCompile(`mg_[^"]+`).FindString(answer)
	contains(t, c.post(route, bearer(token), `{"user":"bo"}`), "403", "cannot make tokens")
	contains(t, c.post(route, "", `{"user":"bo"}`), "401")
	for _, body := range []string{``, `{}`, `{"user":7}`, `{"user":"a","expires_in":0}`, `{"user":"a","expires_in":86401}`,
		`{"user":"a","expires_in":"60"}`, `{"user":"a","expires":60}`, `{"user":"a"` + strings.Repeat(" ", 5000) + `}`} {
		contains(t, c.post(route, bearer("k"), body), "400")
	}
	contains(t, c.offer(`"token":"k"`).text(), "does not work on the socket", route)

	al, _, _, _ := c.login(token)
	al.ask(authz.WhoAmI, `"sessions":"per-user","user":"al"`)
	al.ask("agents.files.list", "FORBIDDEN", "all people share")
	c.SetPolicy(boundPolicy(shop + ", sessions: private"))
	al.expectClose(1008)
	contains(t, c.offer(`"token":"`+token+`"`).text(), "AUTH_TOKEN_MISMATCH")
}

func TestATokenEndsItsConnection(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	c.join("other") // so that the feed is known to be up
	token := c.token("al", 3*time.Second)
	al, _, _, _ := c.login(token)
	al.expectClose(1008)
	c.saw("close deny expired")
	contains(t, c.post("/v1/responses", bearer(token), "{}"), "401")
}

func TestWhoAnOpenAIRequestIsFor(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	c.join("al")
	const ours, theirs = "\nX-Methodgate-User: a", "\nX-OpenWebUI-User-Id: b"
	for header, user := range map[string]string{
		bearer("k") + ours + theirs: "a", bearer("k") + theirs: "b", bearer("k"): " C ", bearer(c.token("d", time.Hour)) + ours: "d",
	} {
		contains(t, c.post("/v1/chat/completions", header, `{"user":" C "}`), "200")
		sent := fmt.Sprint(c.got().Header)
		contains(t, sent, "[agent:shop:"+prefixOf(user)+":openai:")
		lacks(t, sent, "User:", "User-Id")
	}
	for header, body := range map[string]string{"": `{"user":7}`, ours + ours: "{}", ours + strings.Repeat("a", 256): "{}", ours + "\xff": "{}"} {
		contains(t, c.post("/v1/responses", bearer("k")+header, body), "400")
	}
	contains(t, c.post("/v1/responses", bearer("k")+ours+"\nX-OpenClaw-Session-Key: "+prefixOf("b")+":main", "{}"), "403")
}

func TestCORS(t *testing.T) {
	t.Parallel()
	const allowed, listed = "Access-Control-Allow-Origin:[https://shop.example]", "Origin: https://shop.example"
	const preflight = "\nAccess-Control-Request-Method: POST\nAccess-Control-Request-Headers: authorization,x-stainless-os"
	c := newCrowd(t, proxy.Config{CORSOrigins: []string{"https://Shop.example:443/"}}, "")
	contains(t, c.fetch("OPTIONS /v1/responses", listed+preflight, ""), "204", allowed, "x-stainless-os")
	contains(t, c.post("/v1/responses", listed, "{}"), "401", allowed, "Retry-After")
	lacks(t, c.fetch("OPTIONS /v1/responses", listed+".evil"+preflight, ""), "Allow-Origin")
	lacks(t, c.fetch("OPTIONS /methodgate/v1/tokens", listed+preflight, ""), "Allow-Origin")
	lacks(t, c.post("/methodgate/v1/tokens", listed+"\n"+bearer("k"), `{"user":"a"}`), "Allow-Origin")
	lacks(t, keyRig(t, "k", reads).fetch("OPTIONS /v1/responses", listed+preflight, ""), "Allow-Origin")
	for _, origin := range []string{"*", "null", "https://*.example", "shop.example", "https://shop.example/chat", "https://a@b"} {
		if _, err := routes.ParseOrigin(origin); err == nil {
			t.Errorf("%s is taken for an origin", origin)
		}
	}
}

func TestWithNoPeopleNothingIsKeptOrHeard(t *testing.T) {
	t.Parallel()
	dir := t.TempDir() + "/state"
	r := newRig(t, proxy.Config{UpstreamToken: gatewayToken, Policy: boundPolicy(shop), StateDir: dir})
	r.login("k")
	r.Shutdown(t.Context())
	if _, err := os.Stat(dir); err == nil || len(r.feeds) > 0 {
		t.Error("there is a folder, or a feed")
	}
}
