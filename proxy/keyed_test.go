package proxy_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/proxy"
)

const writes = "scopes: [operator.write]"

func bearer(key string) string { return "Authorization: Bearer " + key }

// fetchFirst is fetch for a request that makes the sidecar sign in.
func (r *rig) fetchFirst(hello, requestLine, header, body string) string {
	r.t.Helper()
	answer := make(chan string)
	go func() { answer <- r.fetch(requestLine, header, body) }()
	r.greet(hello)
	return <-answer
}

func TestKeyOverHTTPUsesItsDeviceToken(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "reader", reads)
	answer := r.fetchFirst(keyHello, "GET /__openclaw__/assistant-media?source=media://inbound/a&token=reader", "Cookie: s=reader\nX-Forwarded-User: root", "")
	lacks(t, answer, "grant=", "secret")
	r.fetch("GET /claw/avatar/main", "X-OpenClaw-Token: reader", "")
	for range 2 {
		got := r.got()
		contains(t, fmt.Sprint(got.Header), "Bearer secret", "Scopes:[operator.read,operator.sessions.read]")
		lacks(t, fmt.Sprint(got.Header, got.URL), "reader", "root", gatewayToken)
	}
	r.saw("http allow ui_route GET")
}

func TestStaleDeviceTokenIsReplaced(t *testing.T) {
	t.Parallel()
	r := newRig(t, keyConfig("reader", reads), answering(func(w http.ResponseWriter, req *http.Request) {
		want := "Bearer fresh"
		if strings.Contains(req.URL.Path, "outgoing") {
			want = "Bearer " + gatewayToken
		}
		if req.Header.Get("Authorization") != want {
			w.WriteHeader(http.StatusUnauthorized)
		}
		w.Header().Add("Set-Cookie", "__openclaw_plugin_tab_auth_1=t")
	}))
	r.login("reader")
	contains(t, r.fetchFirst(keyHello, "GET /avatar/main", bearer("reader"), ""), "401", "takes no device token")
	contains(t, r.fetch("GET /avatar/main", bearer("reader"), ""), "401") // which asks the gateway nothing

	// A new token ends that pause, though it is out of date at once.
	c := r.offer(`"token":"reader"`)
	r.greet(strings.Replace(keyHello, "secret", "stale", 1))
	c.text()
	fresh := strings.Replace(keyHello, "secret", "fresh", 1)
	contains(t, r.fetchFirst(fresh, "GET /avatar/main", bearer("reader"), ""), "200", "plugin_tab_auth")
	contains(t, r.fetchFirst(fresh, "GET /api/chat/media/outgoing/a", bearer("reader"), ""), "200")
	contains(t, r.fetch("GET /api/chat/media/outgoing/b", bearer("reader"), ""), "200")
}

func TestKeyModeRefusesHTTPItself(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{UpstreamToken: gatewayToken, Policy: keys("reader", reads+", openai: true", "writer", writes, "listed",
		reads+", allow: [health]", "denied", reads+", deny: [assistant.*]", "pairer", "scopes: [operator.pairing]", "node",
		"role: node", "old", reads+", expires: 2020-01-01", "bound", writes+", agent: shop", "mute",
		writes+", openai: true, deny: [chat.send]")})
	for _, c := range []struct{ request, key, want string }{
		{"GET /avatar/main", "listed", "403.*allow list"},
		{"GET /avatar/main", "denied", "403.*denied for this key"},
		{"GET /avatar/main", "pairer", "403"},
		{"GET /avatar/main", "node", "403"},
		{"GET /api/chat/media/outgoing/a", "bound", "403.*bound to an agent"},
		{"GET /avatar/main", "old", "401"},
		{"GET /avatar/main", gatewayToken, "401"},
		{"GET /__openclaw__/assistant-media?mediaTicket=t&meta=1", "", "401"},
		{"GET /x/__openclaw__/assistant-media?mediaTicket=t", "", "401"},
		{"GET /sessions/main/history", "reader", "403.*METHODGATE_HTTP_ALLOW"},
		{"GET /avatar/../sessions/main/history", "reader", "403"},
		{"GET /some/plugin", "reader", "403.*METHODGATE_BASE_PATH"},
		{"GET /share/session", "", "403"},
		{"POST /", "", "403"},
		{"POST /tools/invoke", gatewayToken, "403"},
		{"GET /v1/models", gatewayToken, "403.*METHODGATE_HTTP_ALLOW"},
		{"GET /v1/models", "mg_wrong", "401.*authentication_error"},
		{"GET /v1/models", "reader", "403.*operator.write"},
		{"POST /v1/responses", "writer", "403.*openai: true.*permission_error"},
		{"POST /v1/responses", "mute", "403.*chat.send"},
	} {
		if got := r.fetch(c.request, bearer(c.key), ""); !regexp.MustCompile("^"+c.want).MatchString(got) ||
			len(r.web)+len(r.gateways) > 0 {
			t.Fatalf("%s with %q: %s", c.request, c.key, got)
		}
	}
}

func TestWhatIsPublicWithKeys(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "bound", writes+", agent: shop")
	for target, want := range map[string]string{
		"/": "/", "/assets/a.js": "/assets/a.js", "/chat/main": "/chat/main", "/healthz": "/healthz", "/plugins/acme": "/",
		"/__openclaw__/assistant-media?mediaTicket=t": "/__openclaw__/assistant-media", "/__openclaw__/plugins/control-ui/p/a.js": "/__openclaw__/plugins/control-ui/p/a.js",
	} {
		r.fetch("GET "+target, bearer(
			"bound",
		)+"\nX-OpenClaw-Scopes: operator.admin\nX-Forwarded-User: root\nCookie: a=root; __openclaw_plugin_tab_auth_1=t", "")
		got := r.got()
		contains(t, fmt.Sprint(got.URL.Path, " ", got.Header), want+" ", "X-Openclaw-Scopes:[]")
		if lacks(t, fmt.Sprint(got.Header), "bound", "root"); strings.Contains(target, "control-ui") != (got.Header["Cookie"] != nil) {
			t.Errorf("%s: %v", target, got.Header)
		}
	}
}

func TestOneRateForSocketAndHTTP(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "slow", reads+", rate: 2/h")
	c, g, _, _ := r.login("slow")
	passes(c, g, "health")
	contains(t, r.fetch("GET /avatar/main", bearer("slow"), ""), "200")
	contains(t, r.fetch("GET /avatar/main", bearer("slow"), ""), "429", "Retry-After:[1")
	r.saw("http deny rate_limited GET")
}

func TestOpenAIKeys(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "any", writes+", openai: true", "bound", writes+", openai: true, agent: shop")
	const header = "\nX-OpenClaw-Agent-Id: main\nX-OpenClaw-Agent: main\nX-OpenClaw-Model: main\nX-OpenClaw-Session-Key: x\nContent-Length: "
	r.fetchFirst(keyHello, "POST /v1/responses", bearer("any")+header+"2", "{}")
	contains(t, fmt.Sprint(r.got().Header), "Bearer "+gatewayToken, "Agent-Id:[main]")

	old := strings.Replace(keyHello, "2026.9.6", "2026.7.35", 1)
	contains(t, r.fetchFirst(old, "GET /v1/models", bearer("bound"), ""), "403", "2026.9.6 or later")
	r.login("bound")
	for _, size := range []int{0, 200, 255, 40_000, 100_000} {
		body := `{"model":"openclaw/main","input":"` + strings.Repeat("}", size) + "\"}\r\n"
		r.fetch("POST /v1/responses", bearer("bound")+header+fmt.Sprint(len(body)), body)
		var sent struct{ Model, Input string }
		got := r.got()
		if err := json.NewDecoder(got.Body).Decode(&sent); err != nil || sent.Model != "openclaw/shop" ||
			len(sent.Input) != size {
			t.Errorf("of %d bytes the gateway got %.80v, %v", size, sent, err)
		}
		contains(t, fmt.Sprint(got.Header), "Agent-Id:[shop]", "Session-Key:[agent:shop:x]")
		lacks(t, fmt.Sprint(got.Header), "main")
	}
	r.fetch("GET /v1/models/openclaw%2Fmain", bearer("bound")+"\nX-OpenClaw-Session-Key: agent:shop:x", "")
	got := r.got()
	contains(t, got.RequestURI, "/v1/models/openclaw%2Fshop")
	contains(t, r.fetch("GET /v1/models", bearer("bound"), ""), "502") // it is no list
}

func TestABoundKeyListsOnlyItsAgent(t *testing.T) {
	t.Parallel()
	r := newRig(t, keyConfig("bound", writes+", openai: true, agent: shop"), answering(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"object":"list","data":[{"id":"openclaw"},{"id":"openclaw/main"},{"id":"openclaw/shop"}]}`)
	}))
	contains(t, r.fetchFirst(keyHello, "GET /v1/models", bearer("bound"), ""), `{"object":"list","data":[{"id":"openclaw/shop"}]}`)
}

func TestOnlyALocalPasswordGoesWithoutTheClientsAddress(t *testing.T) {
	t.Parallel()
	for method, forwarded := range map[string]bool{"token": true, "password": false} {
		r := keyRig(t, "k", writes+", openai: true")
		r.fetchFirst(strings.Replace(keyHello, `"auth":{`, `"auth":{"method":"`+method+`",`, 1), "GET /v1/models",
			bearer("k")+"\nX-Forwarded-For: 203.0.113.5", "")
		if got := r.got().Header; (got["X-Forwarded-For"] != nil) != forwarded {
			t.Errorf("with a %s the gateway got %v", method, got)
		}
	}
}

func TestStaleSecretOnHTTP(t *testing.T) {
	t.Parallel()
	r := newRig(t, keyConfig("k", writes+", openai: true"), answering(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnauthorized) }))
	const refusal = `{"type":"res","id":"c","ok":false,"error":{"details":{"code":"AUTH_TOKEN_MISMATCH"}}}`
	contains(t, r.fetchFirst(refusal, "GET /v1/models", bearer("k"), ""), "503", "UNAVAILABLE")
	contains(t, r.log.String(), "METHODGATE_UPSTREAM_TOKEN")
}

func TestRevocationEndsAStream(t *testing.T) {
	t.Parallel()
	const entry = writes + ", openai: true"
	for _, next := range []func() *authz.Policy{
		func() *authz.Policy { return keys("other", entry) },
		func() *authz.Policy { return keys("k", writes) },
		func() *authz.Policy {
			return keys("k", entry+", expires: "+time.Now().Add(100*time.Millisecond).Format(time.RFC3339Nano))
		},
	} {
		r := newRig(t, keyConfig("k", entry), answering(func(w http.ResponseWriter, req *http.Request) {
			_ = http.NewResponseController(w).Flush()
			<-req.Context().Done()
		}))
		r.login("k")
		_, resp := r.http("POST /v1/responses", bearer("k"), "")
		r.SetPolicy(next())
		if _, err := io.ReadAll(resp.Body); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("the stream ended with %v", err)
		}
		resp.Body.Close()
	}
}

func TestARefusedDeviceGetsNoSecondTryWithTheSecret(t *testing.T) {
	t.Parallel()
	r := newRig(t, keyConfig("reader", reads), answering(func(w http.ResponseWriter, req *http.Request) {
		if strings.Contains(req.Header.Get("Authorization"), gatewayToken) {
			t.Error("the shared token was sent")
		}
		w.WriteHeader(http.StatusUnauthorized)
	}))
	r.login("reader")
	time.Sleep(150 * time.Millisecond)
	contains(t, r.fetchFirst(keyHello, "GET /avatar/main", bearer("reader"), ""), "401")
}
