package proxy_test

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/confine/people"
	"methodgate/proxy"
)

// openUI connects as the Control UI, and returns the token that it is given to keep.
func (r *rig) openUI(auth string) (c, g *wire, hello, kept string) {
	r.t.Helper()
	c = r.offerAs("", controlUI+`,"auth":{`+auth+`}`)
	g, _ = r.greet(keyHello)
	hello = c.text()
	return c, g, hello, regexp.MustCompile(`"deviceToken":"mg_[^"]+"`).FindString(hello)
}

func TestABrowserStaysSignedIn(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "k", reads)
	_, _, _, hello := r.login("k")
	lacks(t, hello, "deviceToken")
	_, _, _, kept := r.openUI(`"token":"k"`)
	c, _, _, renewed := r.openUI(kept)
	c.ask(authz.WhoAmI, `"key":"k"`)
	bare := strings.Split(renewed, `"`)[3]
	contains(t, r.offer(kept).text(), "mismatch")
	contains(t, r.offer(`"token":"`+bare+`"`).text(), "mismatch")
	contains(t, r.post("/v1/responses", bearer(bare), "{}")[:3], "401")
	contains(t, r.offerAs("", controlUI+`,"auth":{"token":"wrong",`+kept+`}`).text(), "mismatch")

	rotated := fmt.Sprintf("keys: [{name: k, hash: '%s', device: %s, %s}]", authz.HashKey("new"), authz.HashKey("k").DeviceText(), reads)
	for _, policy := range []*authz.Policy{policyOf(authz.Config{}, rotated), keys("k", reads+", expires: 2020-01-01"), keys("other", reads)} {
		r.SetPolicy(policy)
		contains(t, r.offerAs("", controlUI+`,"auth":{`+kept+`}`).text(), "AUTH_DEVICE_TOKEN_MISMATCH")
	}
}

func TestABrowserDoesNotOutliveItsUser(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	_, _, hello, kept := c.openUI(`"token":"` + c.token("al", time.Hour) + `"`)
	contains(t, hello, `"name":"al"`)
	tab, _, _, brief := c.openUI(`"token":"` + c.token("bo", 3*time.Second) + `"`)
	tab.expectClose(1008)
	contains(t, c.offerAs("", controlUI+`,"auth":{`+brief+`}`).text(), "no longer signed in")
	c.SetPolicy(boundPolicy(perUser + ", users: [{match: al, blocked: true}]"))
	contains(t, c.offerAs("", controlUI+`,"auth":{`+kept+`}`).text(), "blocked")
	c.SetPolicy(boundPolicy(shop + ", sessions: private"))
	contains(t, c.offerAs("", controlUI+`,"auth":{`+kept+`}`).text(), "no longer signed in")
}

func TestOnePersonsQueueIsNotSentAsAnothers(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	mainOf := func(hello string) string { return regexp.MustCompile(`agent:shop:mgp\w+-main`).FindString(hello) }
	_, _, hers, _ := c.openUI(`"token":"` + c.token("al", time.Hour) + `"`)
	bo, own, his, _ := c.openUI(`"token":"` + c.token("bo", time.Hour) + `"`)
	say := func(session string) {
		bo.send(call("q", "chat.send", `{"sessionKey":"`+session+`","idempotencyKey":"r","message":"hi"}`))
	}
	for _, session := range []string{mainOf(hers), "agent:shop:main", "agent:shop:dashboard:hers"} {
		say(session)
		contains(t, bo.text(), "This conversation is not yours")
	}
	say(mainOf(his))
	contains(t, own.text(), `"agent:shop:`+prefixOf("bo")+`:main"`)

	dashboard, _ := confine.ForPerson("shop", people.New(authz.HashKey("k"), "bo"), "").SessionKey("dashboard:his")
	c.describe(dashboard, "{}")
	say("agent:shop:dashboard:his")
	contains(t, own.text(), dashboard)
	rows := `{"sessions":[{"kind":"direct","key":"agent:shop:` + prefixOf("bo") + `:main","url":"/` + prefixOf("bo") + `%3Amain"},{"key":"` + dashboard + `"}]}`
	_, listing := relay(bo, own, 3, "sessions.list", "{}", rows)
	contains(t, listing, `"displayName":"Home"`, mainOf(his), `"agent:shop:dashboard:his"`)
	lacks(t, listing, prefixOf("bo"))
}

func TestAProgramThatBorrowsTheUIsIDKeepsItsNames(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	open := func(auth string) (client, gateway *wire, hello string) {
		client = c.offerAs("", `"client":{"id":"openclaw-control-ui"},"auth":{`+auth+`}`)
		gateway, _ = c.greet(keyHello)
		return client, gateway, client.text()
	}
	token := `"token":"` + c.token("al", time.Hour) + `"`
	ui, _, _, _ := c.openUI(token)
	program, own, hello := open(token)
	contains(t, hello, `"mainSessionKey":"agent:shop:main"`)
	sent, _ := relay(program, own, 1, "chat.send", `{"sessionKey":"main","idempotencyKey":"r","message":"hi"}`, "{}")
	contains(t, sent, `"agent:shop:`+prefixOf("al")+`:main"`)
	c.emit("chat", "al", `"n":1`)
	contains(t, program.text(), `"agent:shop:main"`)
	contains(t, ui.text(), `"agent:shop:mgp`)

	// What a browser keeps can be another person's by the next time.
	_, _, hello = open(regexp.MustCompile(`"deviceToken":"mg_[^"]+"`).FindString(hello))
	contains(t, hello, `"mainSessionKey":"agent:shop:mgp`)
}

func TestTheControlUIMeetsNoDeadEnd(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", user_budget: 5k/day")
	c.expectSpent(0)
	ui, _, _, _ := c.openUI(`"token":"` + c.token("al", time.Hour) + `"`)
	terminal, _ := c.join("al")
	c.emit("session.message", "bo", `"message":`+reply("a", 2500))
	c.expectSpent(2500)
	ui.ask("usage.status", `"usedPercent":0,`, "of 5")
	for _, method := range []string{"cron.list", "cron.status", "cron.runs", "tasks.list", "node.list", "channels.status", "environments.list", "plugins.list", "question.list", "sessions.usage"} {
		ui.ask(method, `"ok":true`)
		terminal.ask(method, "unauthorized")
	}
	for range 5 {
		ui.ask("config.get", "Only the gateway's owner")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := strings.Count(strings.Join(c.events, "\n"), "config.get"); n != 1 {
		t.Errorf("the record has the refusal %d times", n)
	}
}

func TestOnlyOwnUploadsAreServed(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "", answering(func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.URL.RawQuery) }))
	c.join("al")
	file := func(role, name string) string {
		return `{"role":"` + role + `","content":"media://inbound/named","__openclaw":{"media":[{"url":"` + name + `"}]}}`
	}
	c.say("chat.history", `{"messages":[`+file("user", "media://inbound/own")+","+file("assistant", "media://inbound/echoed")+","+file("user", "AGENTS.md")+","+file("user", "media://inbound/../x")+`]}`)
	defer func() {
		c.say("chat.history", `{"messages":[],"pendingInputs":{"items":[{"message":`+file("user", "media://inbound/new")+`}]}}`)
		contains(t, c.fetch("GET /__openclaw__/assistant-media?sessionKey=main&source=media://inbound/new", bearer(c.token("al", time.Hour)), ""), "200 ")
	}()
	get := func(query string) string {
		return c.fetch("GET /__openclaw__/assistant-media?"+query, bearer(c.token("al", time.Hour)), "")
	}
	own := get("sessionKey=main&source=media://inbound/own&agentId=main&source=AGENTS.md")
	contains(t, own, "200 ", "agentId=shop", prefixOf("al"))
	lacks(t, own, "AGENTS.md")
	c.describe("agent:shop:"+prefixOf("al")+":wide", `{"permissionMode":"full"}`)
	contains(t, get("sessionKey=wide&source=media://inbound/own"), "403 ", "wider than its agent")
	for _, query := range []string{
		"sessionKey=main&source=media://inbound/named", "sessionKey=main&source=media://inbound/echoed", "sessionKey=main&source=AGENTS.md",
		"sessionKey=main&source=media://inbound/../x", "sessionKey=agent:main:main&source=media://inbound/own", "sessionKey=" + prefixOf("bo") + ":main&source=media://inbound/own",
	} {
		contains(t, get(query)[:3]+query, "403")
	}
}

func TestABoundKeysSettingsBringNoCookie(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "", answering(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Set-Cookie", "grant=1")
		_, _ = io.WriteString(w, `{"basePath":""}`)
	}))
	c.join("al")
	answer := c.fetch("GET /control-ui-config.json", bearer(c.token("al", time.Hour)), "")
	contains(t, answer, "200 ", "basePath")
	lacks(t, answer, "grant=1")
}

func TestTheControlUIIsRefusedInPlainWords(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, ", user_budget: 100/month")
	c.expectSpent(0)
	open := func() (client *wire, main string) {
		client, _, hello, _ := c.openUI(`"token":"` + c.token("al", time.Hour) + `"`)
		contains(t, hello, `"scopes":["operator.admin","operator.write"]`)
		return client, regexp.MustCompile(`agent:shop:mgp\w+-main`).FindString(hello)
	}
	ui, main := open()
	ui.send(call("q", "sessions.patch", `{"key":"main","permissionMode":"full"}`), req("q", "config.patch"))
	contains(t, ui.text(), `"message":"Only the gateway's owner can see or change this."`)
	contains(t, ui.text(), `"message":"Only the gateway's owner can see or change this."`)
	say := func(message string) string {
		ui.send(call("q", "chat.send", `{"sessionKey":"`+main+`","idempotencyKey":"r","message":"`+message+`"}`))
		return ui.text() + ui.text()
	}
	contains(t, say("/reset"), "type /new", `"runId":"r"`)

	// Its ring is drawn again at 80%, and at the end.
	for _, tokens := range []int{80, 20} {
		c.emit("session.message", "al", `"message":`+reply(fmt.Sprint(tokens), tokens))
		ui.expectClose(1012)
		ui, _ = open()
		contains(t, c.post("/methodgate/status", "Authorization: Bearer "+c.token("al", time.Hour)+"\n", ""), "You have used", "of 100 tokens this month")
	}
	refusal := say("hi")
	contains(t, refusal, "is spent", `"state":"error"`)
	lacks(t, refusal, `"runId":"r"`)
}
