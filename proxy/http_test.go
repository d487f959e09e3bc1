package proxy_test

import (
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"methodgate/proxy"
)

func TestUpgradeIsPreserved(t *testing.T) {
	r := newRig(t, proxy.Config{})
	const target = "//a%2Fb/../c?x=%20&y=;"
	c := r.dial(target, "Origin: https://ui.example\nSec-WebSocket-Protocol: first, second\nSec-WebSocket-Extensions: permessage-deflate")
	got := r.accept().request
	if got.RequestURI != target || got.Host != "claw.example" || got.Header.Get("Origin") != "https://ui.example" || got.Header["Sec-Websocket-Extensions"] != nil {
		t.Errorf("the gateway got %s at %s with %v", got.RequestURI, got.Host, got.Header)
	}
	if c.header.Get("Sec-WebSocket-Protocol") != "second" || c.header.Get("X-Gateway") != "yes" || c.header["Sec-Websocket-Extensions"] != nil {
		t.Errorf("the client got %v", c.header)
	}
}

func TestUpgradesThatFail(t *testing.T) {
	r := newRig(t, proxy.Config{})
	contains(t, r.fetch("GET /", strings.Replace(upgrade, "13", "8", 1), ""), "426", "Sec-Websocket-Version:[13]")
	contains(t, r.fetch("GET /", strings.Replace(upgrade, "dGhl", "", 1), ""), "400")
	contains(t, r.fetch("POST /", upgrade, ""), "403")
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
	const (
		local, trusted, stranger = "127.0.0.1", "10.1.2.3", "203.0.113.5"
		identity                 = "\nX-Forwarded-User: root\nTailscale-User-Login: root\nRemote-User: root\nX_Forwarded_For: root"
	)
	r := newRig(t, proxy.Config{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}})
	for _, c := range []struct{ peer, header, want string }{
		{local, "", "[] [] []"},
		{"::1", "", "[] [] []"},
		{local, "X-Forwarded-For: 127.0.0.1, ::ffff:127.0.0.2\nX-Forwarded-Proto: http", "[] [] []"},
		{local, "X-Forwarded-Proto: https", "[] [https] []"},
		{local, "X-Forwarded-For: 127.0.0.1, 198.51.100.1, 10.9.9.9" + identity, "[198.51.100.1] [http] [claw.example] identity"},
		{local, "X-Forwarded-For: 127.0.0.1\nX-Real-IP: 198.51.100.1", "[198.51.100.1] [http] [claw.example]"},
		{local, `Forwarded: for=x, For="[2001:db8::1]:80";proto=https`, "[2001:db8::1] [http] [claw.example]"},
		{local, "X-Forwarded-For: 198.51.100.1:80\nConnection: X-Forwarded-For", "[198.51.100.1] [http] [claw.example]"},
		{trusted, "", "[10.1.2.3] [http] [claw.example]"},
		{trusted, "X-Forwarded-For: 127.0.0.1", "[10.1.2.3] [http] [claw.example]"},
		{trusted, "X-Forwarded-For: junk\nX-Forwarded-For: 198.51.100.1\nX-Forwarded-Proto: https\nX-Forwarded-Host: front" + identity, "[198.51.100.1] [https] [front] identity"},
		{stranger, "X-Forwarded-For: 127.0.0.1\nX-Real-IP: 127.0.0.1\nForwarded: for=127.0.0.1\nX-Forwarded-Proto: https\nX-Forwarded-Host: localhost" + identity, "[203.0.113.5] [http] [claw.example]"},
		{stranger, "Connection: X-Forwarded-For, X-Forwarded-Host", "[203.0.113.5] [http] [claw.example]"},
	} {
		r.from(c.peer)
		r.dial("/", c.header)
		r.fetch("GET /", c.header, "")
		for _, h := range []http.Header{r.accept().request.Header, (<-r.web).Header} {
			got := fmt.Sprint(h["X-Forwarded-For"], h["X-Forwarded-Proto"], h["X-Forwarded-Host"])
			if strings.Contains(fmt.Sprint(h), "root") {
				got += " identity"
			}
			if got != c.want || h["Forwarded"] != nil || h["X-Real-Ip"] != nil {
				t.Errorf("from %s with %q: the gateway got %v", c.peer, c.header, h)
			}
		}
	}
	r.from(local)
	contains(t, r.fetch("GET /", upgrade+"X-Forwarded-For: 198.51.100.1, unknown", ""), "400", "not an IP address")
}

func TestHTTPRules(t *testing.T) {
	const with, without, refused = "with credentials", "without credentials", "refused"
	r := newRig(t, proxy.Config{HTTPAllow: []proxy.Route{must(proxy.ParseRoute("POST /hooks/*")), must(proxy.ParseRoute("GET /v1/models"))}})
	for want, requests := range map[string]string{
		with: `GET /control-ui-config.json, HEAD /avatar/main, GET /claw/ui/avatar/main, GET /api/users/u1/avatar, GET /api/chat/media/outgoing/a/b,
			GET /__openclaw__/assistant-media, GET /__openclaw__/plugin-icon/%40acme%2Fx, GET /__openclaw__/catalog-icon/https%3A%2F%2Fa.example%2Fi.png,
			POST /hooks/wake, POST /hooks/a/b, GET /v1/models, HEAD /v1/models`,
		without: `GET /, GET /sessions/main/history, GET /v1/models/x, GET /hooks/wake, GET /avatar/../sessions/x, GET /avatar/%2e%2e, GET /avatar/a/b,
			GET //avatar/main, GET /%61vatar/main, GET /sessions/x/avatar/y, GET /API/x/control-ui-config.json, GET /%61pi/avatar/x, GET /control-ui-config.jsonx,
			GET /api/chat/media/outgoing/..%2F..%2F..%2Fx, GET /api/chat/media/outgoing/..\..\x, GET /__openclaw__/worker, GET /__openclaw__/canvas/avatar/x`,
		refused: `POST /tools/invoke, PUT /hooks/wake, DELETE /avatar/main, OPTIONS /, TRACE /, get /, POST /hooks, POST /hooksx/a, POST /Hooks/a, POST //hooks/a,
			POST /hooks//a, POST /hooks/../tools/invoke, POST /hooks/./a, POST /hooks/%2E%2e/tools/invoke, POST /hooks/%252e%252e/tools/invoke, POST /hooks/.%2e,
			POST /hooks/..%2ftools, POST /hooks/..;/tools, POST /hooks/..%5ctools, POST /hooks%2fa, POST /hooks/a%00, POST /hooks/.%09./x, POST http://x/tools/invoke`,
	} {
		for request := range strings.SplitSeq(requests, ",") {
			request = strings.TrimSpace(request)
			answer := r.fetch(request+"?a=1&token=secret&%74oken=secret&b=%2F", "Authorization: Bearer secret\nX-OpenClaw-Token: secret\nCookie: s=secret\nConnection: Upgrade\nUpgrade: h2c", "")
			got := refused
			if strings.HasPrefix(answer, "200") {
				seen := <-r.web
				secrets := strings.Count(fmt.Sprint(seen.Header, seen.RequestURI), "secret")
				got = map[int]string{0: without, 5: with}[secrets]
				if contains(t, seen.RequestURI, "?a=1&", "&b=%2F"); seen.Host != "claw.example" || seen.Header["Upgrade"] != nil {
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
	for _, text := range []string{"", "/hooks/*", "POST", "post /a", "POST hooks", "POST /a/*/b", "POST /a/../b", "POST //a", "POST /a?b", "POST /%61", "CONNECT /"} {
		if route, err := proxy.ParseRoute(text); err == nil {
			t.Errorf("%q was read as %s", text, route)
		}
	}
}
