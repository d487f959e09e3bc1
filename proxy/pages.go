package proxy

import (
	"net/http"
	"time"

	"methodgate/internal/authn"
	"methodgate/internal/authn/pages"
	"methodgate/proxy/internal/account"
	"methodgate/proxy/internal/owner"
)

// addPages sets up those that only keys have: a person's account, and the owner's page.
func (p *Proxy) addPages(activity *owner.Activity, zone *time.Location) {
	p.account = &account.Server{
		Site:     p.site,
		Auth:     p.auth,
		Report:   p.report,
		Budgets:  p.people.ledger.Own,
		WrongKey: p.gate.WrongKey,
		Token:    p.sso.Token,
	}
	p.owner = &owner.Server{
		Site:        p.site,
		Auth:        p.auth,
		Gate:        p.gate,
		Ledger:      p.people.ledger,
		Report:      p.report,
		Activity:    activity,
		Zone:        zone,
		Connections: p.sockets.HolderConnections,
		Unsafe:      p.agents.Unsafe,
	}
}

// servePages answers a request for one of the sidecar's own pages. For any other it notes the sign-in's cookie.
func (p *Proxy) servePages(w http.ResponseWriter, r *http.Request, from *authn.Source) (answered bool) {
	if p.owner != nil && p.owner.Serve(w, r, *from) {
		return true
	}
	if p.sso != nil {
		from.CanSignIn = true
		from.Cookie, answered = p.sso.Serve(w, r, *from, pages.IsNavigation(r) && p.routes.OpensUI(r))
	}
	return answered || p.account != nil && p.account.Serve(w, r, *from)
}
