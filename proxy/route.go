package proxy

import (
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// A Route is an HTTP verb and a path, or a path's prefix.
type Route struct {
	verb, path string
	prefix     bool
}

var routeSyntax = regexp.MustCompile(`^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS)\s+(/[\w.~@:+=/-]*)(\*?)$`)

// ParseRoute reads a route such as "POST /hooks/*". GET covers HEAD too.
func ParseRoute(text string) (Route, error) {
	m := routeSyntax.FindStringSubmatch(strings.TrimSpace(text))
	if m == nil || !plain(m[2]) {
		return Route{}, errors.New("a route is a verb in capitals and a plain path, which may end in *")
	}
	return Route{m[1], m[2], m[3] != ""}, nil
}

// String returns the route as [ParseRoute] reads it.
func (r Route) String() string {
	if r.prefix {
		return r.verb + " " + r.path + "*"
	}
	return r.verb + " " + r.path
}

// matches takes a path as it was sent, still escaped, and already found plain.
func (r Route) matches(verb, path string) bool {
	return (verb == r.verb || verb == "HEAD" && r.verb == "GET") && (path == r.path || r.prefix && strings.HasPrefix(path, r.path))
}

// plain reports whether an escaped path stays under each of its prefixes,
// however a server decodes and cleans it. Only plain paths match a route.
func plain(path string) bool {
	if !strings.HasPrefix(path, "/") || strings.Contains(path, "//") {
		return false
	}
	const maxDecodings = 3
	for range maxDecodings {
		decoded, err := url.PathUnescape(path)
		if err != nil || strings.ContainsFunc(decoded, func(r rune) bool { return r < ' ' || r == '\\' || r == 0x7f }) {
			return false
		}
		for segment := range strings.SplitSeq(decoded, "/") {
			if name, _, _ := strings.Cut(segment, ";"); name == "." || name == ".." {
				return false
			}
		}
		if decoded == path {
			return true
		}
		path = decoded
	}
	return false
}

// uiRoute matches what the Control UI fetches with its secret, after a base path.
var uiRoute = regexp.MustCompile(`^((?:/[\w~-][\w.~-]*)*?)(?:` + strings.Join([]string{
	`/control-ui-config\.json`,
	`/avatar/[^/]+`,
	`/api/users/[^/]+/avatar`,
	`/api/chat/media/outgoing/.+`,
	`/__openclaw__/assistant-media`,
	`/__openclaw__/(?:[a-z-]+-icon|link-favicon|channel-avatar|plugin-theme-art)/.+`,
}, "|") + `)$`)

// isUIRoute takes a path as matches does. The sidecar is not told the UI's base
// path, so anything may be one that is not among the gateway's other routes.
func isUIRoute(path string) bool {
	m := uiRoute.FindStringSubmatch(path)
	return m != nil && !slices.ContainsFunc(strings.Split(strings.ToLower(m[1]), "/"), func(segment string) bool {
		return slices.Contains([]string{"api", "v1", "tools", "sessions", "hooks", "plugins", "mcp", "desktop", "node-desktop"}, segment) ||
			strings.HasPrefix(segment, "__")
	})
}
