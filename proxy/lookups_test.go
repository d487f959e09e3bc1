package proxy_test

import (
	"fmt"
	"testing"

	"methodgate/proxy"
)

// relay sends a request, and has the gateway answer it. It returns what the gateway and then the client got.
func relay(client, gateway *wire, id int, method, params, payload string) (sent, answer string) {
	client.t.Helper()
	client.send(call("q", method, params))
	sent = gateway.text()
	gateway.send(result(fmt.Sprint(id), payload))
	return sent, client.text()
}

func TestATitleIsLookedUpAmongOwnSessions(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	al, own := c.join("al")
	row := func(user, name, title string) string {
		return `{"key":"agent:shop:` + prefixOf(user) + ":" + name + `","displayName":"` + title + `"}`
	}
	c.say("sessions.list", `{"sessions":[`+row("al", "trip", "My trip!")+","+row("al", "other", "Other")+","+row("bo", "gift", "Her gift")+`]}`)
	for i, c := range []struct{ slug, want string }{{"my-trip", `"ok":true,"key":"agent:shop:trip"`}, {"her-gift", "No session found"}, {"nobodys", "No session found"}} {
		_, answer := relay(al, own, i+1, "sessions.resolve", `{"reference":{"key":"x","slug":"`+c.slug+`"}}`, `{"ok":false}`)
		contains(t, answer, c.want)
	}
	_, answer := relay(al, own, 4, "sessions.resolve", `{"key":"x","allowMissing":true}`, `{"ok":false,"candidates":[`+row("bo", "gift", "Her gift")+`]}`)
	contains(t, answer, `"payload":{"ok":false}`)
	al.send(call("q", "sessions.resolve", `{"key":"x"}`))
	own.text()
	own.send(`{"type":"res","id":"5","ok":false,"error":{"code":"INVALID_REQUEST","message":"No session found: x, but 2 like it"}}`)
	lacks(t, al.text(), "like it")
}

func TestASharedKeySearchesOnlyItsOwnSessions(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	shared, gateway := c.besidePeople(shop)
	c.say("sessions.list", `{"sessions":[{"key":"agent:shop:own"},{"key":"agent:shop:subagent:1"},{"key":"agent:shop:`+prefixOf("al")+`:main"}]}`)
	const full = `{"results":[{"sessionKey":"agent:shop:own"}],"truncated":true}`
	sent, answer := relay(shared, gateway, 1, "sessions.search", `{"query":"one"}`, full)
	contains(t, sent, `"sessionKeys":["agent:shop:own"]`)
	contains(t, answer, `"truncated":true`)
	_, answer = relay(shared, gateway, 2, "sessions.search", `{"query":"two words"}`, full)
	contains(t, answer, "more than 25 messages")
}

func TestAForkIntoAnotherAgentIsHiddenToo(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	shared, gateway := c.besidePeople(writes + ", agent: till")
	c.describe("agent:till:fork", `{"parentSessionKey":"agent:shop:`+prefixOf("al")+`:main"}`)
	for i := range 40 {
		c.describe(fmt.Sprint("agent:till:n", i), fmt.Sprintf(`{"parentSessionKey":"agent:till:n%d"}`, i+1))
	}
	for _, session := range []string{"fork", "n0"} { // the second has too long a line to follow
		shared.send(call("q", "chat.history", `{"sessionKey":"`+session+`"}`))
		contains(t, shared.text(), "made from a person's")
	}
	_, answer := relay(shared, gateway, 1, "chat.history", `{"sessionKey":"n30"}`, `{"messages":[]}`)
	contains(t, answer, `"ok":true`)
}

func TestAnArchivedMainSessionGoesOnWorking(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	al, own := c.join("al")
	archived := func(name string) string {
		return `{"key":"agent:shop:` + prefixOf("al") + ":" + name + `","archived":true,"sessionId":"s"}`
	}
	_, listing := relay(al, own, 1, "sessions.list", "{}", `{"sessions":[`+archived("main")+","+archived("old")+`]}`)
	contains(t, listing, `"agent:shop:main","archived":false`, `"agent:shop:old","archived":true`)
	c.describe("", archived("any"))
	relay(al, own, 2, "chat.send", `{"sessionKey":"old","idempotencyKey":"r","message":"hi"}`, "{}") // which she has archived herself
	if patch := c.lastCall("sessions.patch"); patch != "" {
		t.Errorf("got %s, want her own choice left alone", patch)
	}
	al.send(send("hi"))
	contains(t, own.text(), "chat.send")
	contains(t, c.lastCall("sessions.patch"), `"archived":false`, `"expectedSessionId":"s"`, prefixOf("al")+":main")
	contains(t, c.post("/v1/responses", bearer("k")+"\nX-OpenClaw-Session-Key: box", `{"user":"al"}`), "200")
	contains(t, c.lastCall("sessions.patch"), `"archived":false`, prefixOf("al")+":box")
}
