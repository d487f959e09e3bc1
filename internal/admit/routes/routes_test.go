package routes

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"path"
	"strings"
	"testing"
)

func newTable(tb testing.TB) *Table {
	route, _ := Parse("GET /hooks/*")
	g, err := NewTable("", []Route{route})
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
	g := newTable(f)
	f.Fuzz(func(t *testing.T, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil {
			return
		}
		got, served := g.Classify(&http.Request{Method: http.MethodGet, URL: u}), strings.ToLower(
			path.Clean(strings.ReplaceAll(u.Path, `\`, "/")),
		)
		if Class := g.match(http.MethodGet, served).Class; (got.Class == Public || got.Class == Page) &&
			(Class == API || Class == OpenAI || Class == UI) {
			t.Errorf("%q is public, and may be served as %q", target, served)
		}
		if got.OpenedBy != "" && !strings.HasPrefix(served+"/", "/hooks/") {
			t.Errorf("%q is opened, and may be served as %q", target, served)
		}
	})
}

func TestParseRoute(t *testing.T) {
	for text, want := range map[string]string{
		"POST /hooks/*": "POST /hooks/*", " GET  /a ": "GET /a", "get /a": "", "GET /a/../b": "", "GET /a//b": "", "GET /*/a": "",
	} {
		if route, err := Parse(text); (err == nil) != (want != "") || err == nil && route.String() != want {
			t.Errorf("%q gives %q, %v", text, route, err)
		}
	}
}

func TestClassify(t *testing.T) {
	exact, _ := Parse("GET /open")
	below, _ := Parse("POST /below/*")
	for _, c := range []struct {
		base, request string
		Class         Class
		opened        bool
	}{
		{"", "GET /open", Unlisted, true},
		{"", "HEAD /open", Unlisted, true},
		{"", "POST /open", API, false},
		{"", "GET /open/x", Unlisted, false},
		{"", "POST /below/x", API, true},
		{"", "HEAD /below/x", Unlisted, false},
		{"", "POST /below/a%20b", API, true},
		{"", "POST /below/a%1fb", API, false},
		{"", "GET /claw/avatar/x", UI, false},
		{"", "GET /claw/share/session", Link, false},
		{"", "GET /claw/v1/models", Unlisted, false},
		{"/claw", "GET /claw/avatar/x", UI, false},
		{"/claw", "GET /clawx/avatar/x", Unlisted, false},
		{"/claw", "GET /other/avatar/x", Unlisted, false},
		// The API stays at the root, whatever a base path makes of the same words.
		{"/hooks", "GET /hooks/avatar/x", API, false},
		{"/v1/models", "GET /v1/models/plugins", OpenAI, false},
		{"/methodgate", "POST /methodgate/v1/tokens", Tokens, false},
	} {
		routes, err := NewTable(c.base, []Route{exact, below})
		if err != nil {
			t.Fatal(err)
		}
		verb, path, _ := strings.Cut(c.request, " ")
		got := routes.Classify(httptest.NewRequestWithContext(t.Context(), verb, path, nil))
		if got.Class != c.Class || (got.OpenedBy != "") != c.opened {
			t.Errorf("%s under %q: got %+v", c.request, c.base, got)
		}
	}
}
