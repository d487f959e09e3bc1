package httpgate

import (
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
	"testing"

	"methodgate/proxy/internal/authn"
)

func gate(tb testing.TB) *Gate {
	route, _ := ParseRoute("GET /hooks/*")
	g, err := New(true, "", []Route{route}, nil)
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
		got, served := g.Classify(&http.Request{Method: http.MethodGet, URL: u}), strings.ToLower(path.Clean(strings.ReplaceAll(u.Path, `\`, "/")))
		if class := g.match(http.MethodGet, served).class; (got.Class == Public || got.Class == Page) && (class == API || class == OpenAI || class == UI) {
			t.Errorf("%q is public, and may be served as %q", target, served)
		}
		if got.OpenedBy != "" && !strings.HasPrefix(served+"/", "/hooks/") {
			t.Errorf("%q is opened, and may be served as %q", target, served)
		}
	})
}

// BenchmarkWorstShapes has what a stranger can put in a request's head, at two sizes.
func BenchmarkWorstShapes(b *testing.B) {
	g, auth := gate(b), new(authn.Authority)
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
					r := &http.Request{Method: http.MethodGet, URL: u, RemoteAddr: "127.0.0.1:1", Header: http.Header{shape.header: {long}}}
					from, _ := auth.Locate(r)
					Secrets(r)
					r.Header = g.Header(r, from, false, 0)
					g.Strip(r, g.Classify(r))
				}
			})
		}
	}
}
