// Package routes classifies an HTTP request by the table of the gateway's routes, routes.tsv, and by the
// routes that the owner has opened. It decides nothing.
package routes

import (
	"cmp"
	_ "embed" // for the table
	"net/http"
	"path"
	"regexp"
	"strings"

	"methodgate/internal/tsv"
)

// A Class is a route's class in routes.tsv.
type Class string

// The classes. The head of routes.tsv explains each.
const (
	Public   Class = "public"
	Page     Class = "page"
	Link     Class = "link"
	UI       Class = "ui"
	OpenAI   Class = "openai"
	Tokens   Class = "tokens"
	API      Class = "api"
	Unlisted Class = "" // a route with no row
)

// Guarded reports whether a route of the class has anything to protect.
func (c Class) Guarded() bool { return c != Unlisted && c != Public && c != Page }

// A Share is what a bound key gets of a route.
type Share string

// The shares. The head of routes.tsv explains each.
const (
	NoShare    Share = ""
	Settings   Share = "settings"
	Avatar     Share = "avatar"
	Uploads    Share = "uploads"
	Nothing    Share = "nothing"
	Completion Share = "completion"
	Embeddings Share = "embeddings"
	Models     Share = "models"
)

// The paths of the OpenAI routes.
const (
	ChatPath       = "/v1/chat/completions"
	ResponsesPath  = "/v1/responses"
	EmbeddingsPath = "/v1/embeddings"
	ModelsPath     = "/v1/models"
)

//go:embed routes.tsv
var routeTable string

type row struct {
	verb   string
	path   *regexp.Regexp
	Class  Class
	method string
	Ticket Ticket
	Share  Share

	Content Content
	suffix  *regexp.Regexp // matches its path under any base path; nil unless it has content
}

// A Table has the gateway's routes, with one owner's settings. It never changes.
type Table struct {
	base   string
	opened []Route
	rows   []row
}

// NewTable returns the table. base is the Control UI's base path, if it is known.
func NewTable(base string, opened []Route) (*Table, error) {
	base, err := ParseBasePath(base)
	if err != nil {
		return nil, err
	}
	routes := &Table{base: base, opened: opened}
	toRegexp := strings.NewReplacer("/**", "(/.*)?", "*", "[^/]+", ".", `\.`, "{", "(", ",", "|", "}", ")")
	for cells := range tsv.Rows(routeTable) {
		where, name, _ := strings.Cut(cells[4], ":")
		pattern := toRegexp.Replace(cells[1]) + "$"
		route := row{
			verb:    cells[0],
			path:    regexp.MustCompile("^" + pattern),
			Class:   Class(cells[2]),
			method:  cells[3],
			Ticket:  Ticket{location: location(where), name: name},
			Share:   Share(cells[5]),
			Content: Content(cells[6]),
		}
		if route.Content != OwnContent && route.Share != Avatar { // whose path can also end one of the UI's pages
			route.suffix = regexp.MustCompile(pattern)
		}
		routes.rows = append(routes.rows, route)
	}
	return routes, nil
}

// A Target is what the table and the owner say of a request.
type Target struct {
	Class       Class
	Method      string // that the route stands for, if any
	OpenedBy    string // the owner's route that matches, if any
	Ticket      Ticket // where the route's own credential is, if it has one
	Share       Share
	Content     Content
	HasTicket   bool   // the request carries that
	Meant       string // the OpenAI route that a client may have meant by it, if any
	GuessedBase bool   // the row matches only if the path starts with a base path that nobody has stated
}

// Classify takes any form of a path that is not the plain one for a route of the API.
func (t *Table) Classify(r *http.Request) Target {
	path := r.URL.EscapedPath()
	if !plain(path) {
		return Target{Class: API, Content: FileContent, Meant: meantRoute(r.URL.Path)}
	}
	found, guessed := t.find(r.Method, path)
	if !found.Class.Guarded() {
		// The gateway decodes, folds and trims some paths before it routes them.
		if other, _ := t.find(r.Method, canonical(path)); other.Class.Guarded() {
			found = row{Class: API, method: other.method, Content: other.Content}
		}
	}
	if found.Class == Unlisted && r.Method != http.MethodGet && r.Method != http.MethodHead {
		found.Class = API
	}
	return Target{
		Class:       found.Class,
		Method:      found.method,
		OpenedBy:    t.openedBy(r.Method, path),
		Ticket:      found.Ticket,
		Share:       found.Share,
		Content:     cmp.Or(found.Content, t.contentAt(path)),
		HasTicket:   found.Ticket.in(r),
		GuessedBase: guessed,
		Meant:       meantRoute(r.URL.Path),
	}
}

// meantRoute helps an OpenAI client whose base URL has a /v1 too few or too many, or
// that asks for a route which the gateway does not have.
func meantRoute(path string) string {
	path = strings.ToLower(strings.TrimRight(path, "/"))
	for _, route := range []string{ChatPath, ResponsesPath, EmbeddingsPath} {
		if strings.HasSuffix(path, strings.TrimPrefix(route, "/v1")) {
			return "POST " + route
		}
	}
	if strings.HasSuffix(path, "/models") {
		return "GET " + ModelsPath
	}
	if strings.HasPrefix(path, "/v1/") {
		return "POST " + ChatPath + ", " + ResponsesPath + " or " + EmbeddingsPath
	}
	return ""
}

func (t *Table) openedBy(verb, path string) string {
	for _, route := range t.opened {
		if route.matches(verb, path) {
			return route.String()
		}
	}
	return ""
}

// find looks at the root, where the API always is, and under the base path.
func (t *Table) find(verb, path string) (found row, guessed bool) {
	found = t.match(verb, path)
	if found.Class == API || found.Class == OpenAI || found.Class == Tokens {
		return found, false
	}
	if rest, ok := cutBase(path, t.base); ok {
		if based := t.match(verb, rest); based.Class != Unlisted {
			return based, false
		}
	}
	if found.Class != Unlisted || t.base != "" {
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
		if based := t.match(verb, path); based.Class == UI || based.Class == Link {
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

func (t *Table) match(verb, path string) row {
	for _, candidate := range t.rows {
		if (candidate.verb == "*" || sameVerb(candidate.verb, verb)) && candidate.path.MatchString(path) {
			return candidate
		}
	}
	return row{}
}

// OpensUI reports whether a request is for one of the Control UI's pages.
func (t *Table) OpensUI(r *http.Request) bool {
	class := t.Classify(r).Class
	isOther := path.Ext(r.URL.Path) != "" && path.Base(r.URL.Path) != "index.html" || notPage.MatchString(r.URL.Path)
	return (class == Public || class == Page) && !isOther
}

var notPage = regexp.MustCompile(`/__openclaw__|^/(health|ready|startup)z?$`)

// Base returns the Control UI's base path, which is empty at the root.
func (t *Table) Base() string { return t.base }

// UIPath returns the path of the Control UI's page.
func (t *Table) UIPath() string { return t.base + "/" }

// IsOpenAI reports whether a verb and an escaped path are one of the OpenAI routes.
func (t *Table) IsOpenAI(verb, path string) bool {
	return plain(path) && t.match(verb, path).Class == OpenAI
}
