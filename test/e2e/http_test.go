//go:build e2e

package e2e

import (
	"encoding/base64"
	"fmt"
	"net/url"
	"strings"
	"testing"
)

// picture is a PNG of one pixel.
const picture = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8BQDwAEhQGAhKmMIQAAAABJRU5ErkJggg=="

func (g *gateway) testKeysOnHTTP(t *testing.T) {
	file := g.home + "/workspaces/main/picture.png"
	writeFile(t, file, string(must(base64.StdEncoding.DecodeString(picture))))
	media := "/__openclaw__/assistant-media?agentId=main&source=" + url.QueryEscape(file)
	f := g.keyFile(t)
	const files = " --for dashboard --unlock assistant.media.get"
	wall := f.key(t, "add wall --for dashboard")
	reader := f.key(t, "add reader"+files)
	slow := f.key(t, "add slow --rate 1/h"+files)
	blind := f.key(t, "add blind --for dashboard --deny assistant.media.get")
	ticketOf := func(addr, secret string) (ticket, claims string) {
		ticket = field(t, expect(t, 200, "GET", "http://"+addr+media+"&meta=1", secret, ""), "mediaTicket")
		return ticket, string(must(base64.RawURLEncoding.DecodeString(strings.Split(ticket, ".")[1])))
	}
	_, claims := ticketOf(g.addr(), token)
	contains(t, claims, admin)

	// HTTP is the key's first request, and then a fresh replica's.
	for range 2 {
		s := g.sidecar(t, f.env...)
		ticket, claims := ticketOf(s.Addr, reader)
		if strings.Contains(claims, admin) {
			t.Errorf("a read key's ticket says %s", claims)
		}
		contains(t, expect(t, 200, "GET", "http://"+s.Addr+media+"&mediaTicket="+ticket, "", ""), "PNG")
		expect(t, 401, "GET", "http://"+s.Addr+media, "", "")
		contains(t, expect(t, 403, "GET", "http://"+s.Addr+media, blind, ""), "assistant.media.get")
		expect(t, 403, "GET", "http://"+s.Addr+media, wall, "")
		expect(t, 200, "GET", "http://"+s.Addr+media, slow, "")
		limited := request(t, "GET", "http://"+s.Addr+media, slow, "")
		if limited.Body.Close(); limited.StatusCode != 429 || limited.Header.Get("Retry-After") == "" {
			t.Errorf("over its rate a key got %d %v", limited.StatusCode, limited.Header)
		}
		logs(t, &s.Stdout, `"code":"rate_limited"`)
		if n := must(s.Scrape(soon(t))).Sum("methodgate_http_requests_total", `decision="deny"`); n != 4 {
			t.Errorf("%v refusals were counted", n)
		}
	}
	expect(t, 403, "GET", "http://"+g.sidecar(t, "METHODGATE_DENY_METHODS=assistant.media.get").Addr+media, token, "")
	expect(t, 403, "GET", "http://"+g.sidecar(t, append(f.env, "METHODGATE_DENY_METHODS=assistant.*")...).Addr+media, reader, "")

	owner := connect(t, g.url(), paired("operator", admin))
	allowed(t, owner, "chat.send",
		`{"sessionKey":"agent:main:main","message":"Look","idempotencyKey":"picture","attachments":[{"type":"image","mimeType":"image/png","fileName":"p.png","content":"`+picture+`"}]}`)
	allowed(t, owner, "agent.wait", `{"runId":"picture"}`)
	s := g.sidecar(t, f.env...)
	openPage(t, s.Addr,
		"http://"+s.Addr+"/chat#token="+wall).await("the picture", func(h happening) bool { return h.Picture && h.Status == 200 && strings.Contains(h.Path, "media") })
}

// testSideBySide asks the gateway alone, and then through the sidecar without keys and with.
func (g *gateway) testSideBySide(t *testing.T) {
	opened := []string{
		"METHODGATE_HTTP_ALLOW=POST /v1/chat/completions,POST /hooks/*",
		"METHODGATE_HTTP_HEADERS=X-Acme-Signature",
	}
	f := g.keyFile(t)
	key := f.key(t, "add wall --for dashboard")
	plain, keyed := g.sidecar(t, opened...), g.sidecar(t, append(opened, f.env...)...)
	owner := connect(t, g.url(), paired("operator", admin))
	session := field(t, allowed(t, owner, "sessions.describe", `{"key":"agent:main:main"}`), "sessionId")
	link := "/share/session?token=" + field(t, allowed(t, owner, "session.publicShare.set",
		`{"sessionKey":"agent:main:main","enabled":true,"expectedSessionId":"`+session+`"}`), "token")

	for i, addr := range []string{g.addr(), plain.Addr, keyed.Addr} {
		at, word := "http://"+addr, fmt.Sprint("side", i)
		contains(t,
			expect(t, 200, "POST", at+"/v1/chat/completions", token, completion("openclaw", word, false), "X-OpenClaw-Agent-Id: shop",
				"X-OpenClaw-Session-Key: agent:shop:"+word), "I-am-shop")
		contains(t, allowed(t, owner, "chat.history", `{"sessionKey":"agent:shop:`+word+`"}`), "heard-"+word)

		expect(t, 200, "POST", at+"/hooks/acme", "hook-secret", "{}", "X-GitHub-Event: event-"+word,
			"X-Acme-Signature: signature-"+word)
		eventually(t, "the webhook's headers",
			func() bool { return strings.Contains(g.prompts.String(), "event-"+word+" signature-"+word) })

		contains(t, expect(t, 200, "GET", at+link, "", ""), secret)
		for _, path := range []string{"/control-ui-config.json", "/__openclaw__/control-ui-config.json"} {
			contains(t, expect(t, 200, "GET", at+path, []string{token, token, key}[i], ""), "basePath")
		}
		// No plugin is installed, so 404 means that the credential was taken.
		expect(t, 404, "GET", at+"/__openclaw__/plugins/control-ui/none/0/index.js", []string{token, token, key}[i], "")
	}
	contains(t, expect(t, 403, "GET", "http://"+plain.Addr+"/v1/models", token, ""), "METHODGATE_HTTP_ALLOW")
	contains(t, expect(t, 403, "GET", "http://"+keyed.Addr+"/v1/models", token, ""), "METHODGATE_HTTP_ALLOW")
	expect(t, 200, "GET", fmt.Sprintf("http://127.0.0.1:%d/mcp-app-sandbox", g.port+1), "", "")
}
