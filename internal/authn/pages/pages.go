// Package pages has the sidecar's own web pages: their addresses, their words and how they are sent. It decides nothing.
package pages

import (
	"crypto/rand"
	_ "embed" // for the pages
	"html/template"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"methodgate/authz"
	"methodgate/internal/authn"
)

// A Path is the address of a page, under the base path or at the root.
type Path string

// The paths.
const (
	Home     Path = "/methodgate"
	Account  Path = "/methodgate/account"
	Status   Path = "/methodgate/status"
	Ended    Path = "/methodgate/ended"
	Login    Path = "/methodgate/login"
	Callback Path = "/methodgate/callback"
	Logout   Path = "/methodgate/logout"
	Owner    Path = "/methodgate/owner"
	Usage    Path = "/methodgate/v1/usage"

	// Plugin is the script that adds the link to the account. The Control UI loads one only from such a path.
	Plugin Path = "/__openclaw__/plugins/control-ui/methodgate/1/index.js"
)

// A Template is one of those in pages.html.
type Template string

// The templates.
const (
	StartPage   Template = "start"
	FindKeyPage Template = "find-key"
	NoticePage  Template = "notice"
	NobodyPage  Template = "nobody"
	AccountPage Template = "account"
	LogoutPage  Template = "logout"
	OwnerPage   Template = "owner"
)

var (
	//go:embed pages.html
	pagesText string
	//go:embed owner.html
	ownerText string
	//go:embed owner.js
	ownerScript string
	//go:embed storage.js
	storageScript string
	//go:embed plugin.js
	pluginScript string

	templates = sync.OnceValue(func() *template.Template { return template.Must(template.New("").Parse(pagesText + ownerText)) })
)

// A Site is where the pages are.
type Site struct {
	Origin string // that browsers use; empty if nobody can sign in
	Base   string // the Control UI's base path; empty at the root
}

// PathOf returns the page that a request is for. It may be none of the known ones.
func (s Site) PathOf(r *http.Request) Path {
	if rest, ok := strings.CutPrefix(r.URL.Path, s.Base); ok && (strings.HasPrefix(rest, string(Home)) || Path(rest) == Plugin) {
		return Path(strings.TrimSuffix(rest, "/"))
	}
	return Path(strings.TrimSuffix(r.URL.Path, "/"))
}

// Link returns a page's address. It is under the base path, since a proxy may forward nothing else.
func (s Site) Link(page Path) string { return s.Origin + s.Base + string(page) }

// LinkOn returns the address of a page that leads on to another.
func (s Site) LinkOn(page Path, next string) string {
	return s.Link(page) + "?next=" + url.QueryEscape(s.Next(next))
}

// Next returns the page that was asked for, or the Control UI's if that is not on this site, or would lead in a circle.
func (s Site) Next(asked string) string {
	const longest = 1024
	isLocal := strings.HasPrefix(asked, "/") && !strings.HasPrefix(asked, "//") && !strings.ContainsAny(asked, "\\\t\r\n")
	isStep := strings.Contains(asked, string(Home)+"/") && !strings.HasSuffix(asked, string(Account))
	if !isLocal || isStep || len(asked) > longest {
		return s.Base + "/"
	}
	return asked
}

// A Page is what a template shows.
type Page struct {
	Notice
	Next string // the page that was asked for

	User    authn.User
	Key     *authz.Key
	Budgets []Budget
	Token   string
}

// A Budget is one, in words.
type Budget struct {
	Spent, Renews string
	Share         float64
}

type view struct {
	Page
	Site
	Host, Socket, Nonce string
	Back                string // where the way on leads
	Storage, Owner      template.JS
}

// Show sends a page that loads nothing from elsewhere, and that no other page can frame.
func (s Site) Show(w http.ResponseWriter, r *http.Request, status int, name Template, page Page) {
	shown := view{Page: page, Site: s, Host: r.Host, Nonce: rand.Text(), Back: s.Next(page.Next), Storage: template.JS(storageScript)}
	shown.Owner = template.JS(ownerScript)
	if s.Origin != "" {
		_, shown.Host, _ = strings.Cut(s.Origin, "://")
		shown.Socket = "ws" + strings.TrimPrefix(s.Origin, "http") + s.Base
	}
	own := "'nonce-" + shown.Nonce + "'"
	header := w.Header()
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Security-Policy",
		"default-src 'none'; base-uri 'none'; frame-ancestors 'none'; connect-src 'self'; script-src "+own+"; style-src "+own)
	header.Set("Cache-Control", "no-store")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = templates().ExecuteTemplate(w, string(name), shown) // a browser that has left needs no page
}

// ShowPlugin sends the script that the Control UI loads.
func ShowPlugin(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "text/javascript; charset=utf-8")
	w.Header().Set("Cache-Control", "no-cache")
	_, _ = w.Write([]byte(storageScript + pluginScript)) // likewise
}

// Redirect sends a browser on with a GET, so that a reload never sends a form again.
func Redirect(w http.ResponseWriter, address string) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Location", address)
	w.WriteHeader(http.StatusSeeOther)
}

// IsNavigation reports whether a browser asks for a page to show in a tab.
func IsNavigation(r *http.Request) bool {
	destination := r.Header.Get("Sec-Fetch-Dest")
	wantsPage := destination == "document" || destination == "" && strings.Contains(r.Header.Get("Accept"), "text/html")
	return r.Method == http.MethodGet && wantsPage
}
