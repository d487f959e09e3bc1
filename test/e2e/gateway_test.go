//go:build e2e

package e2e

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"methodgate/authz"
	"methodgate/internal/testrig/standin"
	"methodgate/internal/tsv"
)

func TestGateways(t *testing.T) {
	t.Parallel()
	for _, r := range []release{current, middle, old} {
		t.Run(string(r), func(t *testing.T) {
			g := newGateway(t, r).configure(t, trusting).start(t)
			t.Run("cli", g.testCLI)
			t.Run("roles", g.testRoles)
			t.Run("handshakes", g.testHandshakes)
			t.Run("remote", g.testRemote)
			t.Run("http", g.testHTTP)
			t.Run("ceiling", g.testCeiling)
			t.Run("observe", g.testObservePredicts)
			t.Run("keys", g.testKeys)
			t.Run("key cli", g.testKeyCLI)
			t.Run("key leaks", g.testKeyLeaks)
			t.Run("broken policy", g.testBrokenPolicy)
			t.Run("forwarding headers", g.testForwardingHeaders)
			t.Run("stale token", g.testStaleToken)
			t.Run("auto", g.testAuto)
			t.Run("doctor", g.testDoctor)
			if r == current {
				t.Run("profile", g.testProfile)
				t.Run("deny", g.testDeny)
				t.Run("read-only ui", g.testReadOnlyUI)
				t.Run("key ui", g.testKeyUI)
				t.Run("unlock", g.testUnlock)
				t.Run("nginx", g.testNginx)
				t.Run("caddy", g.testCaddy)
				t.Run("dashboard", g.testDashboard)
				t.Run("on call", g.testOnCall)
				t.Run("move to keys", g.testMoveToKeys)
				t.Run("image", g.testImage)
			}
		})
	}
}

func (g *gateway) testCLI(t *testing.T) {
	s := g.sidecar(t, "METHODGATE_DENY_METHODS=cron.list")
	g.cliAllowed(t, s.URL(), token, "health", `"ok": true`)
	g.cliRefused(t, s.URL(), token, "cron.list", "unauthorized: method is denied by policy")
	g.cliRefused(t, s.URL(), "wrong", "health", "unauthorized")
	if g.release == current { // whose CLI asks for the least scope, which is less than the baseline wants
		g.cliRefused(t, s.URL(), token, "config.get", "unauthorized: requires operator.admin scope")
	}
}

func (g *gateway) testRoles(t *testing.T) {
	s := g.sidecar(t)
	reader := connect(t, s.URL(), paired("operator", read))
	contains(t, allowed(t, reader, "sessions.list"), `"sessions"`)
	contains(t, allowed(t, reader, authz.WhoAmI), `{"role":"operator","scopes":["operator.read"]}`)
	refused(t, reader, "chat.send", "requires operator.write scope")
	refused(t, reader, "config.get", "requires operator.admin scope")

	writer := connect(t, s.URL(), paired("operator", write))
	allowed(t, writer, "status")
	contains(t, call(t, writer, "wake", "{}").Error.Message, "invalid wake params")
	refused(t, writer, "device.pair.list", "requires operator.pairing scope")
	allowed(t, connect(t, s.URL(), paired("operator", "operator.pairing")), "device.pair.list")

	root := connect(t, s.URL(), paired("operator", admin))
	allowed(t, root, "config.get")
	contains(t, call(t, root, "no.such.method", "{}").Error.Message, "unknown method")

	node := connect(t, s.URL(), paired("node"))
	if answer := call(t, node, "skills.bins", "{}"); strings.HasPrefix(answer.Error.Message, "unauthorized") {
		t.Errorf("a node was refused a node method: %s", answer.Raw)
	}
	refused(t, node, "status", "node role cannot access operator methods")

	logs(t, &s.Stderr, "does not know")
	if g.release == current {
		logs(t, &s.Stderr, `"fitting_profile":"openclaw-2026.9"`)
	}
}

func (g *gateway) testHandshakes(t *testing.T) {
	s := g.sidecar(t)
	wrong := dial(t, s.URL(), standin.Login{Token: "wrong", Device: newDevice()})
	contains(t, wrong.Hello.Error.Message, "token mismatch")
	if code := wrong.Closed(soon(t)); code != websocket.StatusPolicyViolation {
		t.Errorf("a wrong token closed with %d", code)
	}

	// Asking is not having.
	refused(t, connect(t, s.URL(), standin.Login{Token: token, Scopes: []string{admin}}), "status", "requires operator.read scope")

	// The old gateway still reports the device token's wider scopes here.
	login := paired("operator", admin, read)
	connect(t, s.URL(), login)
	login.Scopes = []string{read}
	narrower := connect(t, s.URL(), login)
	contains(t, allowed(t, narrower, authz.WhoAmI), `"scopes":["operator.read"]`)

	// What the scanner reads as one method, the gateway does too.
	check(t, narrower.Write(soon(t), websocket.MessageBinary, []byte(` {"\u006dethod":"st\u0061tus","id":"x\ud800","type":"req"} `)))
	eventually(t, "the answer", func() bool {
		f := must(narrower.Next(soon(t)))
		return f.Type == "res" && f.OK
	})
}

func (g *gateway) testRemote(t *testing.T) {
	s := g.sidecar(t)
	login := paired("operator", admin)
	login.Options.HTTPHeader = http.Header{"X-Forwarded-For": {"127.0.0.1, 203.0.113.9"}}
	first := dial(t, s.URL(), login)
	if first.Hello.Error.Code != "NOT_PAIRED" {
		t.Fatalf("a remote client did not have to pair: %.300s", first.Hello.Raw)
	}
	owner := connect(t, s.URL(), paired("operator", admin))
	contains(t, allowed(t, owner, "device.pair.list"), "203.0.113.9")
	if answer := call(t, owner, "device.pair.approve", `{"requestId":"`+first.Hello.Error.Details.RequestID+`"}`); !answer.OK {
		t.Fatalf("approval failed: %s", answer.Raw)
	}
	allowed(t, connect(t, s.URL(), login), "status")
}

func (g *gateway) testHTTP(t *testing.T) {
	const invoke = `{"tool":"sessions_list","args":{}}`
	closed, opened := "http://"+g.sidecar(t).Addr, "http://"+g.sidecar(t,
		"METHODGATE_HTTP_ALLOW=POST /tools/invoke,GET /sessions/*").Addr
	cases := []struct {
		verb, url, body string
		status          int
		text            string
	}{
		{"GET", closed + "/", "", 200, "<html"},
		{"POST", closed + "/tools/invoke", invoke, 403, "METHODGATE_HTTP_ALLOW"},
		{"POST", opened + "/tools/invoke", invoke, 200, `"ok":true`},
		{"POST", opened + "/tools/invoke/../../v1/responses", invoke, 403, "METHODGATE_HTTP_ALLOW"},
		{"GET", closed + "/control-ui-config.json", "", 200, "basePath"},
		{"GET", closed + "/sessions/main/history", "", 403, "METHODGATE_HTTP_ALLOW"},
		{"GET", closed + "/sessions/main/history?token=" + token, "", 403, ""},
		{"GET", closed + "/avatar/%2e%2e/sessions/main/history", "", 403, ""},
		{"GET", opened + "/sessions/none/history", "", 404, "not_found"},
	}
	if g.release != current {
		cases = cases[:4] // it lacks some of the other routes
	}
	for _, c := range cases {
		if status, body := fetch(t, c.verb, c.url, token, c.body); status != c.status || !strings.Contains(body, c.text) {
			t.Errorf("%s %s: got %d %.200s", c.verb, c.url, status, body)
		}
	}
}

func (g *gateway) testCeiling(t *testing.T) {
	s := g.sidecar(t, "METHODGATE_PROFILE=openclaw-2026.9", "METHODGATE_MAX_SCOPES="+read, "METHODGATE_ALLOW_ROLES=operator")
	asks := paired("operator", admin, write, read)
	if g.release != current {
		contains(t, dial(t, s.URL(), asks).Hello.Error.Message, "use a key")
		asks = paired("operator", read)
	}
	c := connect(t, s.URL(), asks)
	h := helloOf(t, c.Hello.Payload)
	if !slices.Equal(h.Auth.Scopes, []string{read}) || !slices.Contains(h.Features.Methods, "status") ||
		slices.Contains(h.Features.Methods, "chat.send") {
		t.Errorf("hello-ok is not narrowed: %v", h)
	}
	allowed(t, c, "status")
	refused(t, c, "chat.send", "requires operator.write scope")
	contains(t, dial(t, s.URL(), paired("node")).Hello.Error.Message, "role is not allowed")
	if g.release != current {
		logs(t, &s.Stderr, "ignores X-OpenClaw-Scopes")
		return
	}
	if strings.Contains(s.Stderr.String(), "ignores X-OpenClaw-Scopes") {
		t.Error("warned that the ceiling is ignored")
	}
	g.cliAllowed(t, s.URL(), token, "status")
	g.cliRefused(t, s.URL(), token, "config.set", "requires operator.admin scope")
}

func (g *gateway) testDeny(t *testing.T) {
	s := g.sidecar(t, "METHODGATE_PROFILE=openclaw-2026.9", "METHODGATE_DENY_METHODS=terminal.*,update.run")
	root := connect(t, s.URL(), paired("operator", admin))
	refused(t, root, "terminal.open", "method is denied by policy")
	allowed(t, root, "config.get")
	if methods := helloOf(t, root.Hello.Payload).Features.Methods; slices.Contains(methods, "terminal.open") ||
		!slices.Contains(methods, "config.set") {
		t.Errorf("hello-ok advertises %v", methods)
	}
	logs(t, &s.Stdout, `"method":"terminal.open"`)
}

// testProfile asks the gateway itself about every row, on connections with no
// scopes, where no handler can run.
func (g *gateway) testProfile(t *testing.T) {
	policy := must(authz.NewPolicy(authz.Config{Profile: authz.OpenClaw2026_9}))
	through := connect(t, g.sidecar(t, "METHODGATE_PROFILE=openclaw-2026.9").URL(), standin.Login{Token: token})
	direct := connect(t, g.url(), standin.Login{Token: token})
	h := helloOf(t, direct.Hello.Payload)
	if len(h.Auth.Scopes) != 0 {
		t.Fatalf("the connection holds %v; a sweep would run handlers", h.Auth.Scopes)
	}
	if unknown := slices.DeleteFunc(h.Features.Methods, policy.Knows); len(unknown) > 0 {
		t.Errorf("the profile lacks %v", unknown)
	}
	recorded := map[string]string{}
	for row := range tsv.Rows(readFile("../../authz/testdata/refusals-2026.9.6.tsv")) {
		for method := range strings.FieldsSeq(row[1]) {
			recorded[method] = row[0]
		}
	}
	compared := 0
	for _, method := range policy.Methods() {
		d := policy.Decide(authz.Principal{Role: authz.Operator}, []byte(method))
		if d.Allow {
			continue
		}
		compared++
		ours, theirs := call(t, through, method, "{}"), call(t, direct, method, "{}")
		if said := cmp.Or(theirs.Error.Details.MissingScope, "node"); said != recorded[method] {
			t.Errorf("%s: the gateway says %s, and the record %s", method, said, recorded[method])
		}
		switch {
		case ours.Error.Code != "FORBIDDEN" || ours.Error.Details.MissingScope != d.Missing.String():
			t.Errorf("%s: the sidecar says %s", method, ours.Raw)
		case d.Reason == authz.WrongRole:
			contains(t, theirs.Error.Message, "unauthorized role")
			direct = connect(t, g.url(), standin.Login{Token: token}) // it closes after ten of these
		case theirs.Error.Details.Code != "MISSING_SCOPE":
			t.Errorf("%s: the gateway says %s", method, theirs.Raw)
		case theirs.Error.Details.MissingScope != d.Missing.String():
			// For one method, empty params are not the least demanding form. The
			// profile must still allow whoever the gateway would.
			enough := authz.KnownScopes([]string{theirs.Error.Details.MissingScope})
			if method != "sessions.delete" ||
				!policy.Decide(authz.Principal{Role: authz.Operator, Scopes: enough}, []byte(method)).Allow {
				t.Errorf("%s: the profile names %s and the gateway %s", method, d.Missing, theirs.Error.Details.MissingScope)
			}
		}
	}
	if compared != 478 {
		t.Errorf("compared %d methods; 481 less the three that need no scope are 478", compared)
	}
}

func TestUntrustedSidecarIsToldWhy(t *testing.T) {
	t.Parallel()
	g := newGateway(t, current).configure(t, `"trustedProxies":[]`).start(t)
	s := g.sidecar(t)
	login := paired("operator", read)
	login.Options.HTTPHeader = http.Header{"X-Forwarded-For": {"203.0.113.9"}}
	if _, err := standin.Dial(soon(t), s.URL(), login); !errors.Is(err, standin.StatusError(http.StatusForbidden)) {
		t.Errorf("got %v", err)
	}
	logs(t, &s.Stderr, "gateway.trustedProxies")
	g.expectDoctor(t, 1, nil, "fail    trusted proxies", "fix: set gateway.trustedProxies")

	t.Run("restart", func(t *testing.T) {
		c := connect(t, s.URL(), paired("operator", read))
		g.process.Stop()
		if code := c.Closed(soon(t)); code == -1 {
			t.Error("the client got no close code")
		}
		if status, _ := fetch(t, "GET", "http://"+s.Admin+"/readyz", "", ""); status != http.StatusServiceUnavailable {
			t.Errorf("/readyz answers %d with no gateway", status)
		}
		g.start(t)
		eventually(t, "/readyz", func() bool {
			status, _ := fetch(t, "GET", "http://"+s.Admin+"/readyz", "", "")
			return status == http.StatusOK
		})
		var health struct{ OK bool }
		if check(t, json.Unmarshal([]byte(allowed(t, connect(t, s.URL(), paired("operator", read)), "health")), &health)); !health.OK {
			t.Error("the gateway is not healthy after its restart")
		}
	})
}
