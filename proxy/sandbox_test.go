package proxy_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"methodgate/proxy"
)

func TestNothingThatOthersMadeRunsOnOurOrigin(t *testing.T) {
	t.Parallel()
	const (
		upload    = "/__openclaw__/assistant-media?mediaTicket=t"
		noScripts = "script-src 'self'|sandbox allow-downloads"
		ownOrigin = "script-src 'self'|sandbox allow-scripts allow-forms allow-modals allow-popups allow-downloads"
		unchanged = "script-src 'self'"
	)
	serve := answering(func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Content-Type", req.URL.Query().Get("type"))
		w.Header().Set("Content-Security-Policy", unchanged)
	})
	cases := []struct{ path, sent, policy, shown string }{
		{upload, "image/svg+xml", noScripts, ""},
		{upload, "text/html; charset=utf-8", noScripts, ""},
		{upload, "application/xhtml+xml", noScripts, ""},
		{upload, "image/png, text/html", noScripts, ""},
		{upload, "text/javascript", noScripts, "text/plain; charset=utf-8"},
		{upload, "image/png", unchanged, ""},
		{upload, "audio/mpeg", unchanged, ""},
		{upload, "video/mp4", unchanged, ""},
		{upload, "application/pdf", unchanged, ""},
		{"/claw" + upload, "text/html", noScripts, ""},
		{"/agents" + upload, "text/html", noScripts, ""},
		{"/api/chat/media/outgoing/a/b/full?mediaTicket=t", "text/html", noScripts, ""},
		{"/api/artifacts/download/a/b?", "text/html", noScripts, ""},
		{"/__openclaw__/canvas/a.html?oc_cap=t", "text/html", ownOrigin, ""},
		{"/__openclaw__/cap/t/__openclaw__/canvas/a.js?", "text/javascript", ownOrigin, ""},
		{"/__openclaw__/board/a?bt=t", "text/html", ownOrigin, ""},
		{"/favicon.svg?", "image/svg+xml", noScripts, ""},
		{"/assets/index.js?", "text/javascript", unchanged, ""},
		{"/chat/avatar/main?", "text/html", unchanged, ""},
	}
	for name, config := range map[string]proxy.Config{"no keys": {}, "keys": keyConfig("k", reads)} {
		r := newRig(t, config, serve)
		for _, c := range cases {
			if name == "keys" && strings.HasPrefix(c.path, "/claw") { // a ticket under a guessed base path needs a key too
				continue
			}
			_, resp := r.http("GET "+c.path+"&type="+url.QueryEscape(c.sent), "", "")
			resp.Body.Close()
			policy := strings.Join(resp.Header.Values("Content-Security-Policy"), "|")
			if c.shown == "" {
				c.shown = c.sent
			}
			if shown := resp.Header.Get("Content-Type"); policy != c.policy || shown != c.shown {
				t.Errorf("%s, %s as %s: got %s under %q; want %s under %q", name, c.path, c.sent, shown, policy, c.shown, c.policy)
			}
			if c.path == upload && resp.Header.Get("X-Content-Type-Options") != "nosniff" {
				t.Errorf("%s: a browser may guess the type of %s", name, c.sent)
			}
		}
	}
}
