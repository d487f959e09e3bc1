package web

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"strconv"
	"strings"
	"testing"

	"methodgate/internal/authn"
	"methodgate/internal/headers"
)

func gate(tb testing.TB) *Routes {
	route, _ := ParseRoute("GET /hooks/*")
	g, err := NewRoutes("", []Route{route})
	if err != nil {
		tb.Fatal(err)
	}
	return g
}

// FuzzClassify checks that no spelling of a path leads out of what it was let through for.
func FuzzClassify(f *testing.F) {
	for _, target := range []string{"/assets/a.js", "/hooks/x", "/assets/%2e%2e/sessions/a/history", "/chat/..;/v1/models", "/hooks/%252e%252e/tools/invoke", "/share/session?token=1"} {
		f.Add(target)
	}
	g := gate(f)
	f.Fuzz(func(t *testing.T, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil {
			return
		}
		got, served := g.classify(&http.Request{Method: http.MethodGet, URL: u}), strings.ToLower(
			path.Clean(strings.ReplaceAll(u.Path, `\`, "/")),
		)
		if class := g.match(http.MethodGet, served).class; (got.class == public || got.class == page) &&
			(class == api || class == openAI || class == ui) {
			t.Errorf("%q is public, and may be served as %q", target, served)
		}
		if got.openedBy != "" && !strings.HasPrefix(served+"/", "/hooks/") {
			t.Errorf("%q is opened, and may be served as %q", target, served)
		}
	})
}

// BenchmarkWorstShapes has what a stranger can put in a request's head, at two sizes.
func BenchmarkWorstShapes(b *testing.B) {
	g, auth := gate(b), authn.Proxies{}
	table, _ := headers.New(nil)
	for name, shape := range map[string]struct{ target, header, unit string }{
		"ordinary": {"/assets/", "", "a"}, "segments": {"/", "", "a/"}, "escapes": {"/", "", "%2541"}, "query": {"/?", "", "token=a&"},
		"hops": {"/", "X-Forwarded-For", "::1,"}, "forwarded": {"/", "Forwarded", "by=a;"}, "connection": {"/", "Connection", "a,"}, "cookies": {"/", "Cookie", "a=b;"},
	} {
		for _, size := range []int{1600, 16000} {
			b.Run(name+"/"+strconv.Itoa(size), func(b *testing.B) {
				target, long := shape.target, strings.Repeat(shape.unit, size/len(shape.unit))
				if shape.header == "" {
					target, long = target+long, ""
				}
				for b.SetBytes(int64(size)); b.Loop(); {
					u, _ := url.ParseRequestURI(target)
					r := &http.Request{
						Method:     http.MethodGet,
						URL:        u,
						RemoteAddr: "127.0.0.1:1",
						Header:     http.Header{shape.header: {long}},
					}
					from, _ := auth.Locate(r)
					secretsOf(r)
					r.Header = table.ForGateway(r, from, headers.Options{})
					strip(r, table, g.classify(r).ticket)
				}
			})
		}
	}
}

func TestParseRoute(t *testing.T) {
	for text, want := range map[string]string{
		"POST /hooks/*": "POST /hooks/*", " GET  /a ": "GET /a", "get /a": "", "GET /a/../b": "", "GET /a//b": "", "GET /*/a": "",
	} {
		if route, err := ParseRoute(text); (err == nil) != (want != "") || err == nil && route.String() != want {
			t.Errorf("%q gives %q, %v", text, route, err)
		}
	}
}

func TestClassify(t *testing.T) {
	exact, _ := ParseRoute("GET /open")
	below, _ := ParseRoute("POST /below/*")
	for _, c := range []struct {
		base, request string
		class         class
		opened        bool
	}{
		{"", "GET /open", unlisted, true},
		{"", "HEAD /open", unlisted, true},
		{"", "POST /open", api, false},
		{"", "GET /open/x", unlisted, false},
		{"", "POST /below/x", api, true},
		{"", "HEAD /below/x", unlisted, false},
		{"", "POST /below/a%20b", api, true},
		{"", "POST /below/a%1fb", api, false},
		{"", "GET /claw/avatar/x", ui, false},
		{"", "GET /claw/share/session", link, false},
		{"", "GET /claw/v1/models", unlisted, false},
		{"/claw", "GET /claw/avatar/x", ui, false},
		{"/claw", "GET /clawx/avatar/x", unlisted, false},
		{"/claw", "GET /other/avatar/x", unlisted, false},
		// The API stays at the root, whatever a base path makes of the same words.
		{"/hooks", "GET /hooks/avatar/x", api, false},
		{"/v1/models", "GET /v1/models/plugins", openAI, false},
		{"/methodgate", "POST /methodgate/v1/tokens", tokens, false},
	} {
		routes, err := NewRoutes(c.base, []Route{exact, below})
		if err != nil {
			t.Fatal(err)
		}
		verb, path, _ := strings.Cut(c.request, " ")
		got := routes.classify(httptest.NewRequestWithContext(t.Context(), verb, path, nil))
		if got.class != c.class || (got.openedBy != "") != c.opened {
			t.Errorf("%s under %q: got %+v", c.request, c.base, got)
		}
	}
}

func TestRoutesThatServeWhatOthersMade(t *testing.T) {
	const own = "/__openclaw__/"
	for want, paths := range map[content][]string{
		fileContent: {
			"/avatar/main", "/api/users/a/avatar", "/api/chat/media/outgoing/a/b", "/api/artifacts/download/a/b", own + "assistant-media",
			own + "catalog-icon/a", own + "link-favicon/a", own + "plugin-icon/a", own + "plugin-activity-icon/a", own + "plugin-theme-art/a",
			own + "workspace-icon/a", own + "channel-avatar/a", own + "ASSISTANT-media/", "/a/b/c/d/e" + own + "assistant-media", "/a/../b",
		},
		appContent: {
			own + "board/a", own + "mcp-app/view", own + "canvas/a", own + "a2ui/a", own + "cap/t" + own + "canvas/a", own + "cap/t" + own + "a2ui/a",
		},
		ownContent: {"/", "/assets/a.js", "/chat/avatar/main", own + "mcp-app", own + "plugins/control-ui/a/index.js"},
	} {
		for _, path := range paths {
			if got := gate(t).classify(httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil)).content; got != want {
				t.Errorf("%s serves %q, want %q", path, got, want)
			}
		}
	}
}
