// Package httpgate is what the sidecar knows of plain HTTP: a table of the
// gateway's routes, a table of its headers, and the edits that follow from them.
package httpgate

import (
	_ "embed" // for the tables
	"net/http"
	"regexp"
	"slices"
	"strings"

	"methodgate/internal/tsv"
)

// A Class is a route's class in routes.tsv.
type Class string

// The classes. A route with no row is Unlisted.
const (
	Public   Class = "public"
	Page     Class = "page"
	Link     Class = "link"
	UI       Class = "ui"
	OpenAI   Class = "openai"
	API      Class = "api"
	Unlisted Class = ""
)

//go:embed routes.tsv
var routeTable string

type row struct {
	verb   string
	path   *regexp.Regexp
	class  Class
	method string
	ticket ticket
}

// A Gate applies the tables with one owner's settings. It never changes.
type Gate struct {
	keys    bool
	base    string
	opened  []Route
	rows    []row
	headers headerTable
}

// New returns a gate. keys says that only keys get in; base is the Control UI's
// base path, if it is known; and headers are more that pass on opened routes.
func New(keys bool, base string, opened []Route, headers []string) (*Gate, error) {
	g := &Gate{keys: keys, opened: opened, headers: readHeaders()}
	pattern := strings.NewReplacer("/**", "(/.*)?", "*", "[^/]+", ".", `\.`, "{", "(", ",", "|", "}", ")")
	for r := range tsv.Rows(routeTable) {
		where, name, _ := strings.Cut(r[4], ":")
		g.rows = append(g.rows, row{r[0], regexp.MustCompile("^" + pattern.Replace(r[1]) + "$"), Class(r[2]), r[3], ticket{where, name}})
	}
	for _, name := range headers {
		if err := g.headers.open(name); err != nil {
			return nil, err
		}
	}
	var err error
	g.base, err = ParseBasePath(base)
	return g, err
}

// A Target is what the tables and the owner say of a request.
type Target struct {
	Class    Class
	Method   string // that the route stands for, if any
	OpenedBy string // the owner's route that matches, if any
	Ticketed bool   // the request carries the route's own ticket

	ticket ticket
}

// Classify takes any spelling of a path that is not the plain one for [API].
func (g *Gate) Classify(r *http.Request) Target {
	path, reads := r.URL.EscapedPath(), r.Method == http.MethodGet || r.Method == http.MethodHead
	if !plain(path) {
		return Target{Class: API}
	}
	found, guessed := g.find(r.Method, path)
	if found.class == Unlisted || found.class == Public || found.class == Page {
		// The gateway decodes, folds and trims some paths before it routes them.
		if other, _ := g.find(r.Method, canonical(path)); other.class != Unlisted && other.class != Public && other.class != Page {
			found = row{class: API, method: other.method}
		}
	}
	if found.class == Unlisted && !reads {
		found.class = API
	}
	t := Target{Class: found.class, Method: found.method, ticket: found.ticket}
	t.Ticketed = (!guessed || !g.keys) && found.ticket.in(r)
	if i := slices.IndexFunc(g.opened, func(route Route) bool { return route.matches(r.Method, path) }); i >= 0 {
		t.OpenedBy = g.opened[i].String()
	}
	return t
}

// find looks at the root, where the API always is, and under the base path.
func (g *Gate) find(verb, path string) (found row, guessed bool) {
	found = g.match(verb, path)
	if found.class == API || found.class == OpenAI {
		return found, false
	}
	if rest, ok := cutBase(path, g.base); ok {
		if based := g.match(verb, rest); based.class != Unlisted {
			return based, false
		}
	}
	if found.class != Unlisted || g.base != "" {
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
		if based := g.match(verb, path); based.class == UI || based.class == Link {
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
	if rest, ok = strings.CutPrefix(path, base); ok && rest == "" {
		rest = "/"
	}
	return rest, ok && base != "" && rest[0] == '/'
}

func (g *Gate) match(verb, path string) row {
	for _, r := range g.rows {
		if (r.verb == "*" || sameVerb(r.verb, verb)) && r.path.MatchString(path) {
			return r
		}
	}
	return row{}
}

// Home returns the path of the Control UI's page.
func (g *Gate) Home() string { return g.base + "/" }
