package web

import (
	"cmp"
	_ "embed" // for the table
	"net/http"
	"path"
	"regexp"
	"strings"

	"methodgate/internal/tsv"
)

// A class is a route's class in routes.tsv.
type class string

const (
	public   class = "public"
	page     class = "page"
	link     class = "link"
	ui       class = "ui"
	openAI   class = "openai"
	tokens   class = "tokens"
	api      class = "api"
	unlisted class = "" // a route with no row
)

// guarded reports whether a route of the class has anything to protect.
func (c class) guarded() bool { return c != unlisted && c != public && c != page }

//go:embed routes.tsv
var routeTable string

type row struct {
	verb   string
	path   *regexp.Regexp
	class  class
	method string
	ticket ticket
	share  share

	content content
	suffix  *regexp.Regexp // matches its path under any base path; nil unless it has content
}

// Routes is the table of routes, with one owner's settings. It never changes.
type Routes struct {
	base   string
	opened []Route
	rows   []row
}

// NewRoutes returns the table. base is the Control UI's base path, if it is known.
func NewRoutes(base string, opened []Route) (*Routes, error) {
	base, err := ParseBasePath(base)
	if err != nil {
		return nil, err
	}
	routes := &Routes{base: base, opened: opened}
	toRegexp := strings.NewReplacer("/**", "(/.*)?", "*", "[^/]+", ".", `\.`, "{", "(", ",", "|", "}", ")")
	for cells := range tsv.Rows(routeTable) {
		where, name, _ := strings.Cut(cells[4], ":")
		pattern := toRegexp.Replace(cells[1]) + "$"
		route := row{
			verb:    cells[0],
			path:    regexp.MustCompile("^" + pattern),
			class:   class(cells[2]),
			method:  cells[3],
			ticket:  ticket{place: place(where), name: name},
			share:   share(cells[5]),
			content: content(cells[6]),
		}
		if route.content != ownContent && route.share != ownAvatar { // whose path can also end one of the UI's pages
			route.suffix = regexp.MustCompile(pattern)
		}
		routes.rows = append(routes.rows, route)
	}
	return routes, nil
}

// A target is what the table and the owner say of a request.
type target struct {
	class       class
	method      string // that the route stands for, if any
	openedBy    string // the owner's route that matches, if any
	ticket      ticket // where the route's own credential is, if it has one
	share       share
	content     content
	hasTicket   bool   // the request carries that
	namesUpload bool   // it asks for a file that was sent in a chat, and not for one by its path
	meant       string // the OpenAI route that a client may have meant by it, if any
	guessedBase bool   // the row matches only if the path starts with a base path that nobody has stated
}

// classify takes any spelling of a path that is not the plain one for a route of the API.
func (rs *Routes) classify(r *http.Request) target {
	path := r.URL.EscapedPath()
	if !plain(path) {
		return target{class: api, content: fileContent, meant: meantRoute(r.URL.Path)}
	}
	found, guessed := rs.find(r.Method, path)
	if !found.class.guarded() {
		// The gateway decodes, folds and trims some paths before it routes them.
		if other, _ := rs.find(r.Method, canonical(path)); other.class.guarded() {
			found = row{class: api, method: other.method, content: other.content}
		}
	}
	if found.class == unlisted && r.Method != http.MethodGet && r.Method != http.MethodHead {
		found.class = api
	}
	return target{
		class:       found.class,
		method:      found.method,
		openedBy:    rs.openedBy(r.Method, path),
		ticket:      found.ticket,
		share:       found.share,
		content:     cmp.Or(found.content, rs.contentAt(path)),
		hasTicket:   found.ticket.in(r),
		namesUpload: found.share == ownUploads && namesUpload(r.URL),
		guessedBase: guessed,
		meant:       meantRoute(r.URL.Path),
	}
}

// meantRoute helps an OpenAI client whose base URL has a /v1 too few or too many, or
// that asks for a route which the gateway does not have.
func meantRoute(path string) string {
	path = strings.ToLower(strings.TrimRight(path, "/"))
	for _, route := range []string{chatPath, responsesPath, embeddingsPath} {
		if strings.HasSuffix(path, strings.TrimPrefix(route, "/v1")) {
			return "POST " + route
		}
	}
	if strings.HasSuffix(path, "/models") {
		return "GET " + modelsPath
	}
	if strings.HasPrefix(path, "/v1/") {
		return "POST " + chatPath + ", " + responsesPath + " or " + embeddingsPath
	}
	return ""
}

func (rs *Routes) openedBy(verb, path string) string {
	for _, route := range rs.opened {
		if route.matches(verb, path) {
			return route.String()
		}
	}
	return ""
}

// find looks at the root, where the API always is, and under the base path.
func (rs *Routes) find(verb, path string) (found row, guessed bool) {
	found = rs.match(verb, path)
	if found.class == api || found.class == openAI || found.class == tokens {
		return found, false
	}
	if rest, ok := cutBase(path, rs.base); ok {
		if based := rs.match(verb, rest); based.class != unlisted {
			return based, false
		}
	}
	if found.class != unlisted || rs.base != "" {
		return found, false
	}
	// With no base path stated, the first segments may be one, unless they lead elsewhere.
	const longestBase = 4 // segments
	for range longestBase {
		first, rest, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
		if !baseSegment.MatchString(first) || neverBase.MatchString(first) {
			break
		}
		path = "/" + rest
		if based := rs.match(verb, path); based.class == ui || based.class == link {
			return based, true
		}
	}
	return row{}, false
}

var (
	baseSegment = regexp.MustCompile(`^[\w~-][\w.~-]*$`)
	neverBase   = regexp.MustCompile(`^(?i:api|v1|tools|sessions|hooks|plugins|mcp|desktop|node-desktop|__.*)$`)
)

func cutBase(path, base string) (rest string, ok bool) {
	rest, ok = strings.CutPrefix(path, base)
	if !ok || base == "" {
		return "", false
	}
	if rest == "" {
		return "/", true
	}
	return rest, rest[0] == '/'
}

func (rs *Routes) match(verb, path string) row {
	for _, candidate := range rs.rows {
		if (candidate.verb == "*" || sameVerb(candidate.verb, verb)) && candidate.path.MatchString(path) {
			return candidate
		}
	}
	return row{}
}

// OpensUI reports whether a request is for one of the Control UI's pages.
func (rs *Routes) OpensUI(r *http.Request) bool {
	class := rs.classify(r).class
	isOther := path.Ext(r.URL.Path) != "" && path.Base(r.URL.Path) != "index.html" || notPage.MatchString(r.URL.Path)
	return (class == public || class == page) && !isOther
}

var notPage = regexp.MustCompile(`/__openclaw__|^/(health|ready|startup)z?$`)

// Home returns the path of the Control UI's page.
func (rs *Routes) Home() string { return rs.base + "/" }
