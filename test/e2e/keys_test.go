//go:build e2e

package e2e

import (
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"methodgate/authz"
	"methodgate/internal/testrig/standin"
)

// remote has no device, a public Host and a foreign address, and asks for too much.
func remote(key, platform string) standin.Login {
	login := standin.Login{Token: keyOf(key), Scopes: []string{admin}, Platform: platform}
	login.Options.Host = "claw.example.com"
	login.Options.HTTPHeader = http.Header{"X-Forwarded-For": {"203.0.113.20"}}
	return login
}

func (g *gateway) testKeys(t *testing.T) {
	entries := []string{
		"reader", "scopes: [operator.read]",
		"bot", "scopes: [operator.admin], allow: [status, cron.*], deny: [cron.runs], events: [cron]",
		"box", "role: node",
	}
	s, keys := g.keySidecar(t, entries...)
	reader := connect(t, s.URL(), remote("reader", "linux"))
	contains(t, allowed(t, reader, authz.WhoAmI), `{"role":"operator","scopes":["operator.read"],"key":"reader"}`)
	allowed(t, reader, "status")
	refused(t, reader, "chat.send", "requires operator.write scope")
	contains(t, dial(t, s.URL(), standin.Login{Token: token}).Hello.Error.Details.Code, "AUTH_TOKEN_MISMATCH")
	refused(t, connect(t, s.URL(), remote("box", "linux")), "status", "node role cannot")

	// Another platform, through another replica, is the same device.
	replica, _ := g.keySidecar(t, entries...)
	allowed(t, connect(t, replica.URL(), remote("reader", "MacIntel")), "status")
	owner := connect(t, g.url(), paired("operator", admin))
	devices := allowed(t, owner, "device.pair.list")
	if n := strings.Count(devices, `"methodgate key reader"`); n != 1 {
		t.Errorf("the key has %d pairing records:\n%s", n, devices)
	}

	// system-event makes a presence event, which the bot must not hear.
	bot := connect(t, s.URL(), remote("bot", "linux"))
	contains(t, string(bot.Hello.Payload), `"presence":[]`, `"health":{}`)
	refused(t, bot, "config.get", "method is not in this key's allow list")
	refused(t, bot, "cron.runs", "method is denied for this key")
	const job = `{"name":"Nightly report","enabled":false,"schedule":{"kind":"every","everyMs":3600000},"sessionTarget":"main","wakeMode":"now","payload":{"kind":"systemEvent","text":"x"}}`
	for range 3 {
		call(t, owner, "system-event", `{"text":"Node: e2e"}`)
		if answer := call(t, bot, "cron.add", job); !answer.OK {
			t.Fatalf("cron.add: %s", answer.Raw)
		}
	}
	eventually(t, "three events", func() bool { allowed(t, bot, "status"); return len(bot.Events) >= 3 })
	for i, e := range bot.Events {
		if e.Event != "cron" && e.Event != "tick" || i > 0 && e.Seq != bot.Events[i-1].Seq+1 {
			t.Errorf("event %d is %s with seq %d", i, e.Event, e.Seq)
		}
	}
	allowed(t, reader, "status")
	if !slices.ContainsFunc(reader.Events, func(e standin.Frame) bool { return e.Event == "presence" }) {
		t.Error("a key with no filter heard no presence event, so the filter had nothing to drop")
	}

	// New scopes close the key's connections, and need no approval but on one release.
	keys.set(t, append([]string{"reader", "scopes: [operator.write]"}, entries[2:]...)...)
	if code := reader.Closed(soon(t)); code != websocket.StatusPolicyViolation {
		t.Errorf("a changed key closed with %d", code)
	}
	allowed(t, bot, "status")
	if g.release == middle {
		allowed(t, owner, "device.pair.approve",
			`{"requestId":"`+dial(t, s.URL(), remote("reader", "linux")).Hello.Error.Details.RequestID+`"}`)
	}
	contains(t, call(t, connect(t, s.URL(), remote("reader", "linux")), "wake", "{}").Error.Message, "invalid wake params")

	if g.release == current {
		for secret, want := range map[string]int{keyOf("reader"): 200, keyOf("bot"): 403, token: 401} {
			if status, _ := fetch(t, "GET", "http://"+s.Addr+"/control-ui-config.json", secret, ""); status != want {
				t.Errorf("the UI's config with %.9s: %d, want %d", secret, status, want)
			}
		}
		if status, _ := fetch(t, "GET", "http://"+s.Addr+"/sessions/main/history", keyOf("reader"), ""); status != 403 {
			t.Errorf("a key opened a route that is not the UI's: %d", status)
		}
	}
}

func (g *gateway) testKeyCLI(t *testing.T) {
	s, keys := g.keySidecar(t, "cli", "scopes: [operator.read], allow: [health, status]")
	g.cliAllowed(t, s.URL(), keyOf("cli"), "health", `"ok": true`)
	g.cliRefused(t, s.URL(), keyOf("cli"), "sessions.list", "not in this key's allow list")
	keys.set(t)
	logs(t, &s.Stderr, "reloaded")
	g.cliRefused(t, s.URL(), keyOf("cli"), "health", "token mismatch")
}

// testKeyLeaks has the strongest key read what is most likely to hold a secret.
func (g *gateway) testKeyLeaks(t *testing.T) {
	s, _ := g.keySidecar(t, "root", "scopes: [operator.admin]")
	c := connect(t, s.URL(), remote("root", "linux"))
	seen := string(c.Hello.Raw)
	for _, method := range []string{"config.get", "status", "health", "system-presence", "device.pair.list", "node.list", "logs.tail"} {
		seen += allowed(t, c, method)
	}
	if strings.Contains(seen, token) {
		t.Errorf("the gateway's token reached a key holder: %s", regexp.MustCompile(`.{0,200}`+token).FindString(seen))
	}
	if leak := regexp.MustCompile(`"(deviceTokens?|token)":\s*["\[][^_].{0,40}`).FindString(seen); leak != "" {
		t.Errorf("a token reached a key holder: %s", leak)
	}
	for _, method := range []string{"device.token.rotate", "device.pair.setupCode", "device.scopes.waitUpgrade", "node.pair.list", "secrets.resolve"} {
		refused(t, c, method, "method can reveal gateway credentials")
	}
}

func (g *gateway) testBrokenPolicy(t *testing.T) {
	s, keys := g.keySidecar(t, "stays", "scopes: [operator.read]", "goes", "scopes: [operator.read]")
	good := readFile(keys.path)
	stays, goes := connect(t, s.URL(), remote("stays", "linux")), connect(t, s.URL(), remote("goes", "linux"))
	writeFile(t, keys.path, strings.Replace(good, "  - {name: goes", "# - {name: goes", 1)+"typo: [\n")
	if code := goes.Closed(soon(t)); code != websocket.StatusPolicyViolation {
		t.Errorf("a key that was commented out closed with %d", code)
	}
	allowed(t, stays, "status")
	contains(t, dial(t, s.URL(), remote("goes", "linux")).Hello.Error.Details.Code, "AUTH_TOKEN_MISMATCH")
	check(t, os.Remove(keys.path))
	stays.Closed(soon(t))
	writeFile(t, keys.path, good)
	eventually(t, "the key to work again", func() bool { return dial(t, s.URL(), remote("goes", "linux")).Hello.OK })
	logs(t, &s.Stderr, "key revoked", `"key":"goes"`, `"key":"stays"`)
	logs(t, &s.Stdout, `"event":"close"`, `"code":"revoked"`)
}

func (g *gateway) testStaleToken(t *testing.T) {
	f := g.keyFile(t)
	key := f.key(t, "add bot --for monitor")
	s := g.sidecar(t, append(f.env, "METHODGATE_UPSTREAM_TOKEN=stale")...)
	contains(t, dial(t, s.URL(), standin.Login{Token: key}).Hello.Error.Code, "UNAVAILABLE")
	logs(t, &s.Stderr, "does not accept METHODGATE_UPSTREAM_TOKEN")
}

func (g *gateway) testUnlock(t *testing.T) {
	s, _ := g.keySidecar(t, "root", "scopes: [operator.admin]", "owner", "scopes: [operator.admin], unlock: [device.pair.approve]")
	visitor := paired("operator", read)
	visitor.Options.HTTPHeader = headerOf("X-Forwarded-For: 203.0.113.30")
	approval := `{"requestId":"` + dial(t, g.url(), visitor).Hello.Error.Details.RequestID + `"}`
	root, owner := connect(t, s.URL(), remote("root", "linux")), connect(t, s.URL(), remote("owner", "linux"))
	for _, method := range []string{"device.pair.approve", "portal.open", "session.publicShare.set", "push.web.subscribe", "users.github.authorize.start", "users.github.disconnect"} {
		refused(t, root, method, "method can reveal gateway credentials or outlive the key")
	}
	allowed(t, owner, "device.pair.approve", approval)
	allowed(t, owner, "status")
	connect(t, g.url(), visitor)
}
