package routes

import (
	"errors"
	"net/url"
	"regexp"
	"strings"
)

// A Route is an HTTP verb and a path, or a path's prefix.
type Route struct {
	verb, path string
	prefix     bool
}

var routeSyntax = regexp.MustCompile(`^(GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS)\s+(/[\w.~@:+=/-]*)(\*?)$`)

// Parse reads a route such as "POST /hooks/*". GET covers HEAD too.
func Parse(text string) (Route, error) {
	m := routeSyntax.FindStringSubmatch(strings.TrimSpace(text))
	if m == nil || !plain(m[2]) {
		return Route{}, errors.New("a route is a verb in capitals and a plain path, which may end in *")
	}
	return Route{verb: m[1], path: m[2], prefix: m[3] != ""}, nil
}

// String returns the route as [Parse] reads it.
func (r Route) String() string {
	if r.prefix {
		return r.verb + " " + r.path + "*"
	}
	return r.verb + " " + r.path
}

// matches takes a path as it was sent, still escaped, and already found plain.
func (r Route) matches(verb, path string) bool {
	return sameVerb(r.verb, verb) && (path == r.path || r.prefix && strings.HasPrefix(path, r.path))
}

func sameVerb(listed, verb string) bool { return verb == listed || verb == "HEAD" && listed == "GET" }

// plain reports whether an escaped path stays under each of its prefixes,
// however a server decodes and cleans it. Only plain paths match a route.
func plain(path string) bool {
	if !strings.HasPrefix(path, "/") || strings.Contains(path, "//") {
		return false
	}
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

const maxDecodings = 3

// canonical returns a plain path as the most forgiving server would read it.
func canonical(path string) string {
	for range maxDecodings {
		path, _ = url.PathUnescape(path) // plain has tried it
	}
	var segments []string
	for segment := range strings.SplitSeq(strings.ToLower(path), "/") {
		if name, _, _ := strings.Cut(segment, ";"); strings.TrimSpace(name) != "" {
			segments = append(segments, strings.TrimSpace(name))
		}
	}
	return "/" + strings.Join(segments, "/")
}

// ParseBasePath reads the gateway's gateway.controlUi.basePath. The root is "".
func ParseBasePath(text string) (string, error) {
	text = strings.Trim(strings.TrimSpace(text), "/")
	if text == "" {
		return "", nil
	}
	for segment := range strings.SplitSeq(text, "/") {
		if !baseSegment.MatchString(segment) {
			return "", errors.New("a base path is a plain path, such as /claw")
		}
	}
	return "/" + text, nil
}

// ParsePublicURL reads an origin, to which a base path may be added.
func ParsePublicURL(text string) (origin, base string, err error) {
	scheme, rest, _ := strings.Cut(text, "://")
	host, path, _ := strings.Cut(rest, "/")
	origin, err = ParseOrigin(scheme + "://" + host)
	if err != nil {
		return "", "", err
	}
	base, err = ParseBasePath(path)
	return origin, base, err
}
