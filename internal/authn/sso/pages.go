package sso

import (
	"crypto/rand"
	_ "embed" // for the pages
	"html/template"
	"strings"
	"sync"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/usage/store"
)

var (
	//go:embed pages.html
	pagesText string

	pages = sync.OnceValue(func() *template.Template { return template.Must(template.New("").Parse(pagesText)) })
)

// A page is what a template shows.
type page struct {
	Title, Text string
	User        authn.User
	Blocked     bool
	Key         *authz.Key
	Budgets     []budget
	Token       string

	Origin, Socket, UIPath, Nonce string
}

type budget struct {
	Spent, Renews string
	Share         float64
}

func budgetsOf(statuses []store.BudgetStatus) (all []budget) {
	for _, status := range statuses {
		renews := status.Renews.Format("2 January 2006 at 15:04 MST")
		all = append(all, budget{Spent: status.String(), Renews: renews, Share: min(status.Share(), 1)})
	}
	return all
}

// show sends a page that loads nothing, and that no other page can frame.
func (s *Service) show(v *visit, status int, name string, shown page) {
	shown.Origin = s.origin()
	shown.Socket = "ws" + strings.TrimPrefix(s.origin(), "http")
	shown.UIPath = s.config.UIPath
	shown.Nonce = rand.Text()
	own := "'nonce-" + shown.Nonce + "'"
	header := v.w.Header()
	header.Set("Content-Type", "text/html; charset=utf-8")
	header.Set("Content-Security-Policy", "default-src 'none'; base-uri 'none'; frame-ancestors 'none'; script-src "+own+"; style-src "+own)
	header.Set("Cache-Control", "no-store")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("X-Content-Type-Options", "nosniff")
	v.w.WriteHeader(status)
	_ = pages().ExecuteTemplate(v.w, name, shown) // a browser that has left needs no page
}
