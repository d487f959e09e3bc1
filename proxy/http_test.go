package proxy_test

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/admit/routes"
	"methodgate/internal/upstream"
	"methodgate/proxy"
)

func TestUpgradeIsPreserved(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	const target = "//a%2Fb/../c?x=%20&y=;"
	c := r.dial(target,
		"Origin: https://ui.example\nSec-WebSocket-Protocol: first, second\nSec-WebSocket-Extensions: permessage-deflate")
	got := r.accept().request
	if got.RequestURI != target || got.Host != "claw.example" || got.Header.Get("Origin") != "https://ui.example" ||
		got.Header["Sec-Websocket-Extensions"] != nil {
		t.Errorf("the gateway got %s at %s with %v", got.RequestURI, got.Host, got.Header)
	}
	if c.header.Get("Sec-WebSocket-Protocol") != "second" || c.header.Get("X-Gateway") != "yes" ||
		c.header["Sec-Websocket-Extensions"] != nil {
		t.Errorf("the client got %v", c.header)
	}
}

func TestUpgradesThatFail(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	contains(t, r.fetch("GET /", strings.Replace(upgrade, "13", "8", 1), ""), "426", "Sec-Websocket-Version:[13]")
	contains(t, r.fetch("GET /", strings.Replace(upgrade, "dGhl", "", 1), ""), "400")
	contains(t, r.fetch("POST /", upgrade, ""), "403")
	contains(t, r.fetch("GET /", upgrade+"Content-Length: 1", "x"), "400")
	if len(r.gateways) > 0 {
		t.Error("a malformed upgrade reached the gateway")
	}
	contains(t, r.fetch("GET /untrusted", upgrade, ""), "403", "X-Gateway:[yes]", `{"error":{"type":"proxy_attribution_required"}}`)
	contains(t, r.log.String(), "gateway.trustedProxies")

	r.upstream.Close()
	contains(t, r.fetch("GET /?token=secret", upgrade, ""), "502")
	contains(t, r.fetch("GET /?token=secret", "", ""), "502")
	if log := r.log.String(); strings.Contains(log, "secret") || r.Stats().UpstreamErrors != 2 {
		t.Errorf("%d upstream errors, logged as %s", r.Stats().UpstreamErrors, log)
	}
}

func TestForwardingHeaders(t *testing.T) {
	t.Parallel()
	const (
		local, trusted, stranger = "127.0.0.1", "10.1.2.3", "203.0.113.5"
		nobody                   = "[192.0.2.1] [http] [claw.example]"
		identity                 = "\nX-Forwarded-User: root\nTailscale-User-Login: root\nRemote-User: root\nX_Forwarded_For: root"
	)
	r := newRig(t, proxy.Config{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}})
	for _, c := range []struct{ peer, header, want string }{
		{local, "", "[] [] []"},
		{"::1", "", "[] [] []"},
		{local, "X-Forwarded-For: 127.0.0.1, ::ffff:127.0.0.2\nX-Forwarded-Proto: http", nobody},
		{local, "X-Forwarded-Proto: https", "[192.0.2.1] [https] [claw.example]"},
		{local, "X-Forwarded-For:", nobody},
		{local, "X-Forwarded-For: unix:", nobody},
		{local, "X-Forwarded-For: 0.0.0.0", nobody},
		{local, "X-Forwarded-Port: 443\nConnection: X-Forwarded-Port", nobody},
		{local, "X-Real-IP: ::1", nobody},
		{local, "Forwarded: by=x", nobody},
		{local, "Tailscale-User-Name: x", nobody},
		{local, "X-Forwarded-For: 198.51.100.1, unix:", "[198.51.100.1] [http] [claw.example]"},
		{local, "X-Forwarded-For: 127.0.0.1, 198.51.100.1, 10.9.9.9" + identity, "[198.51.100.1] [http] [claw.example] identity"},
		{local, "X-Forwarded-For: 127.0.0.1\nX-Real-IP: 198.51.100.1", "[198.51.100.1] [http] [claw.example]"},
		{local, `Forwarded: for=x, For="[2001:db8::1]:80";proto=https`, "[2001:db8::1] [http] [claw.example]"},
		{local, "X-Forwarded-For: 198.51.100.1:80\nConnection: X-Forwarded-For", "[198.51.100.1] [http] [claw.example]"},
		{trusted, "", "[10.1.2.3] [http] [claw.example]"},
		{trusted, "X-Forwarded-For: 127.0.0.1", "[10.1.2.3] [http] [claw.example]"},
		{trusted, "X-Forwarded-For: junk\nX-Forwarded-For: 198.51.100.1\nX-Forwarded-Proto: https\nX-Forwarded-Host: front" + identity, "[198.51.100.1] [https] [front] identity"},
		{stranger, "X-Forwarded-For: 127.0.0.1\nX-Real-IP: 127.0.0.1\nForwarded: for=127.0.0.1\nX-Forwarded-Proto: https\nX-Forwarded-Host: localhost" + identity, "[203.0.113.5] [http] [claw.example]"},
		{stranger, "X-Forwarded-For: 198.51.100.1", "[203.0.113.5] [http] [claw.example]"},
		{trusted, "X-Forwarded-For: 192.0.2.66, 198.51.100.1", "[198.51.100.1] [http] [claw.example]"},
		{stranger, "Connection: X-Forwarded-For, X-Forwarded-Host", "[203.0.113.5] [http] [claw.example]"},
	} {
		r.from(c.peer)
		r.dial("/", c.header)
		r.fetch("GET /", c.header, "")
		for _, h := range []http.Header{r.accept().request.Header, r.got().Header} {
			got := fmt.Sprint(h["X-Forwarded-For"], h["X-Forwarded-Proto"], h["X-Forwarded-Host"])
			if strings.Contains(fmt.Sprint(h), "root") {
				got += " identity"
			}
			if got != c.want || h["Forwarded"] != nil || h["X-Real-Ip"] != nil {
				t.Errorf("from %s with %q: the gateway got %v", c.peer, c.header, h)
			}
		}
	}
	if n := strings.Count(r.log.String(), "METHODGATE_TRUSTED_PROXIES"); n != 1 {
		t.Errorf("the unlisted proxy was logged %d times", n)
	}
}

func TestHeadersThatNarrowTrustAreNeverLost(t *testing.T) {
	t.Parallel()
	const header = "Origin: https://evil.example\nSec-Fetch-Site: cross-site\nTailscale-Funnel-Request: ?1\nX-OpenClaw-Scopes: operator.read\n" +
		"Connection: Origin, Sec-Fetch-Site, Tailscale-Funnel-Request, X-OpenClaw-Scopes"
	r := newRig(t, proxy.Config{})
	for _, peer := range []string{"127.0.0.1", "203.0.113.5"} {
		r.from(peer)
		r.dial("/", header)
		r.fetch("GET /", header, "")
		for _, h := range []http.Header{r.accept().request.Header, r.got().Header} {
			contains(t, fmt.Sprint(h), "evil.example", "cross-site", "Tailscale-Funnel-Request:[?1]", "Scopes:[operator.read]",
				"X-Forwarded-For")
		}
	}
}

func TestHeadersOfOpenedRoutes(t *testing.T) {
	t.Parallel()
	const header = "X-OpenClaw-Agent-Id: wide\nX-Slack-Signature: wide\nX-Lark-Signature: wide\nx-acme-signature: wide\nX-Forwarded-User: root\nX-Other: root"
	for _, token := range []string{"", gatewayToken} {
		r := newRig(t, proxy.Config{
			UpstreamToken: token,
			HTTPAllow:     opened("POST /hooks/*"),
			HTTPHeaders:   []string{"X-ACME-Signature"},
		})
		r.from("203.0.113.5")
		for request, want := range map[string]int{"POST /hooks/a": 4, "GET /": 0} {
			r.fetch(request, header, "")
			if seen := fmt.Sprint(r.got().Header); strings.Count(seen, "wide") != want || strings.Contains(seen, "root") {
				t.Errorf("%s: the gateway got %s", request, seen)
			}
		}
	}
	for _, name := range []string{"X-Forwarded-User", "x-real-ip", "Tailscale-User-Login", "Remote-User", "Upgrade", "Host", "a b", "X-*"} {
		if _, err := proxy.New(proxy.Config{HTTPHeaders: []string{name}}); err == nil {
			t.Errorf("%s may be opened", name)
		}
	}
}

func TestUpgradeOverHTTP10(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	c := r.connect()
	c.raw([]byte(strings.ReplaceAll("GET / HTTP/1.0\nHost: x\n"+upgrade+"\n", "\n", "\r\n")))
	resp, err := http.ReadResponse(c.in, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	defer resp.Body.Close()
	contains(t, fmt.Sprint(resp.StatusCode, resp.Header), "101", "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=")
	signIn(c, r.accept(), connectWith(""), helloAs("operator", reader))
}

func TestHTTPRules(t *testing.T) {
	t.Parallel()
	const with, without, refused = "with credentials", "without credentials", "refused"
	r := newRig(t, proxy.Config{
		HTTPAllow: []routes.Route{must(routes.Parse("POST /hooks/*")), must(routes.Parse("GET /v1/models"))},
	})
	for want, requests := range map[string]string{
		with: `GET /control-ui-config.json, HEAD /avatar/main, GET /claw/ui/avatar/main, GET /api/users/u1/avatar, GET /api/chat/media/outgoing/a/b,
			GET /__openclaw__/assistant-media, GET /__openclaw__/control-ui-config.json, GET /__openclaw__/plugins/control-ui/p/index.html,
			GET /__openclaw__/plugin-icon/%40acme%2Fx, GET /__openclaw__/catalog-icon/https%3A%2F%2Fa.example%2Fi.png,
			POST /hooks/wake, POST /hooks/a/b, GET /v1/models, HEAD /v1/models`,
		without: `GET /, GET /avatar/a/b, GET /sessions/x/avatar/y, GET /API/x/control-ui-config.json, GET /control-ui-config.jsonx,
			GET /__openclaw__/canvas/avatar/x, GET /some/plugin, GET /chat/main`,
		refused: `GET /sessions/main/history, GET /Sessions/main/%68istory/, GET /sessions/main/history;x, GET /v1/models/x, GET /hooks/wake, GET /avatar/../sessions/x, GET /avatar/%2e%2e,
			GET //avatar/main, GET /%61vatar/main, GET /api/chat/media/outgoing/..%2F..%2F..%2Fx, GET /api/chat/media/outgoing/..\..\x, GET /__openclaw__/worker,
			GET /__openclaw__/cap/c/sessions/main/history, GET /plugins/Geolocation, POST /tools/invoke, PUT /hooks/wake, DELETE /avatar/main, OPTIONS /, TRACE /, get /, POST /hooks, POST /hooksx/a, POST /Hooks/a, POST //hooks/a,
			POST /hooks//a, POST /hooks/../tools/invoke, POST /hooks/./a, POST /hooks/%2E%2e/tools/invoke, POST /hooks/%252e%252e/tools/invoke, POST /hooks/.%2e,
			POST /hooks/..%2ftools, POST /hooks/..;/tools, POST /hooks/..%5ctools, POST /hooks%2fa, POST /hooks/a%00, POST /hooks/.%09./x, POST http://x/tools/invoke`,
	} {
		for request := range strings.SplitSeq(requests, ",") {
			request = strings.TrimSpace(request)
			answer := r.fetch(request+"?a=1&token=secret&%74oken=secret&b=%2F",
				"Authorization: Bearer secret\nX-OpenClaw-Token: secret\nCookie: s=secret\nConnection: Upgrade\nUpgrade: h2c", "")
			got := refused
			if strings.HasPrefix(answer, "200") {
				seen := r.got()
				secrets := strings.Count(fmt.Sprint(seen.Header, seen.RequestURI), "secret")
				got = map[int]string{0: without, 5: with}[secrets]
				if contains(t, seen.RequestURI, "?a=1&", "&b=%2F"); seen.Host != "claw.example" ||
					seen.Header["Upgrade"] != nil {
					t.Errorf("%s: the gateway got %v", request, seen)
				}
			} else {
				contains(t, answer, "403", "application/json", "METHODGATE_HTTP_ALLOW")
			}
			if got != want || len(r.web) > 0 {
				t.Errorf("%s passed %q, want %s", request, got, want)
			}
		}
	}
	contains(t, r.fetch("CONNECT claw.example:443", "", ""), "400")
	contains(t, r.fetch("OPTIONS *", "", ""), "400")
	contains(t, r.fetch("POST /hooks/a", "Content-Length: 5", "hello"), "got 5 bytes")
}

func TestParseRoute(t *testing.T) {
	t.Parallel()
	for _, text := range []string{"", "/hooks/*", "POST", "post /a", "POST hooks", "POST /a/*/b", "POST /a/../b", "POST //a", "POST /a?b", "POST /%61", "CONNECT /"} {
		if route, err := routes.Parse(text); err == nil {
			t.Errorf("%q was read as %s", text, route)
		}
	}
}

func TestBasePath(t *testing.T) {
	t.Parallel()
	for _, base := range []string{"/api/claw", "/tools", "/sessions"} {
		r := newRig(t, proxy.Config{BasePath: base + "/"})
		r.fetch("GET "+base+"/control-ui-config.json", "Authorization: Bearer secret", "")
		contains(t, fmt.Sprint(r.got().Header), "secret")
		r.fetch("GET /other/control-ui-config.json", "Authorization: Bearer secret", "")
		lacks(t, fmt.Sprint(r.got().Header), "secret")

		r = newRig(t, proxy.Config{BasePath: base, UpstreamToken: gatewayToken})
		for request, want := range map[string]string{
			"GET " + base: "200", "GET " + base + "/assets/a.js": "200", "GET " + base + "/chat": "200", "GET " + base + "/avatar/main": "401",
			"GET " + base + "x/chat": "403", "GET /tools/invoke": "403", "GET /sessions/chat/history": "403",
		} {
			if got := r.fetch(request, "", ""); !strings.HasPrefix(got, want) {
				t.Errorf("%s under %s: %s", request, base, got)
			}
		}
	}
}

func TestLinksKeepOnlyTheirTicket(t *testing.T) {
	t.Parallel()
	const others = "\nX-OpenClaw-Token: secret\nCookie: s=secret"
	for _, token := range []string{"", gatewayToken} {
		r := newRig(t, proxy.Config{UpstreamToken: token})
		for target, header := range map[string]string{
			"/share/session?token=ticket&password=secret":   "Authorization: Bearer secret",
			"/api/artifacts/download/ticket/a?token=secret": "Authorization: Bearer secret",
			"/__openclaw__/mcp-app/view":                    "Authorization: MCP-App ticket",
		} {
			r.fetch("GET "+target, header+others, "")
			got := r.got()
			contains(t, fmt.Sprint(got.RequestURI, got.Header), "ticket")
			lacks(t, fmt.Sprint(got.RequestURI, got.Header), "secret")
		}
	}
}

func TestDenyRulesBindRoutes(t *testing.T) {
	t.Parallel()
	for _, token := range []string{"", gatewayToken} {
		policy := policyOf(authz.Config{Roles: []authz.Role{authz.Node}}, "deny: [assistant.media.get, chat.*]")
		r := newRig(t, proxy.Config{UpstreamToken: token, HTTPAllow: opened("POST /v1/*", "GET /sessions/*"), Policy: policy})
		for _, request := range []string{"GET /__openclaw__/assistant-media?mediaTicket=t", "POST /v1/responses", "GET /sessions/a/history", "GET /sessions/a/History/"} {
			contains(t, r.fetch(request, "", ""), "403", "denied by policy")
		}
		r.saw("http deny denied GET")
	}
}

func TestMalformedBodyIsTheClientsFault(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{HTTPAllow: opened("POST /hooks"), Limits: proxy.Limits{Stall: 300 * time.Millisecond}})
	contains(t, r.fetch("POST /hooks", "Transfer-Encoding: chunked", "zz\r\n"), "400 ")
	contains(t, r.fetch("POST /hooks", "Content-Length: 9", "half"), "408 ")
	if r.saw("close deny bad_request POST"); r.Stats().UpstreamErrors != 0 {
		t.Error("it was counted against the gateway")
	}
}

func TestStreamMayEndAfterAPause(t *testing.T) {
	t.Parallel()
	const stall = 50 * time.Millisecond
	r := newRig(t, proxy.Config{Limits: proxy.Limits{Stall: stall}}, answering(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "data")
		_ = http.NewResponseController(w).Flush()
		time.Sleep(3 * stall)
	}))
	contains(t, r.fetch("GET /", "", ""), "data") // which panics at a cut
}

func TestHTTPReaderThatStallsIsDropped(t *testing.T) {
	t.Parallel()
	ended := make(chan error, 1)
	r := newRig(t, proxy.Config{Limits: proxy.Limits{Stall: 100 * time.Millisecond}}, answering(func(w http.ResponseWriter, _ *http.Request) {
		_, err := w.Write(make([]byte, 64<<20))
		ended <- err
	}))
	r.connect().raw([]byte("GET / HTTP/1.1\r\nHost: x\r\n\r\n"))
	eventually(t, "the download to be cut", func() bool { return len(ended) > 0 })
}

func TestPinnedGateway(t *testing.T) {
	t.Parallel()
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	right := upstream.Fingerprint(sha256.Sum256(server.Certificate().Raw))
	for pin, want := range map[upstream.Fingerprint]string{right: "200", {}: "502"} {
		config := new(tls.Config)
		pin.Pin(config)
		r := newRig(t, proxy.Config{Upstream: must(url.Parse(server.URL)), UpstreamTLS: config})
		contains(t, r.fetch("GET /", "", ""), want)
		contains(t, r.fetch("GET /", upgrade, ""), want)
		if (r.Ready(t.Context()) == nil) != (pin == right) ||
			pin != right && !strings.Contains(r.log.String(), hex.EncodeToString(right[:])) {
			t.Errorf("with the pin %x: %s", pin, r.log.String())
		}
	}
}

func TestTrailersDoNotPass(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{HTTPAllow: opened("POST /hooks/*")})
	r.fetch("POST /hooks/a", "Transfer-Encoding: chunked\nTrailer: X-Forwarded-User", "1\r\nx\r\n0\r\nX-Forwarded-User: root\r\n\r\n")
	if got := r.got().Trailer; len(got) > 0 {
		t.Errorf("the gateway got %v", got)
	}
}

func TestTheGatewaysAnswerToAnUpgradeIsBounded(t *testing.T) {
	t.Parallel()
	gateway := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusTeapot)
		_, _ = w.Write(make([]byte, 2<<20))
	}))
	defer gateway.Close()
	if got := newRig(t, proxy.Config{Upstream: must(url.Parse(gateway.URL))}).fetch("GET /", upgrade, ""); got[:3] != "418" ||
		len(got) > 1<<20+1000 {
		t.Errorf("got %d bytes: %.3s", len(got), got)
	}
}
