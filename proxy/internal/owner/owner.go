// Package owner serves the owner's page and its data. Both change nothing.
package owner

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/admit"
	"methodgate/internal/admit/agentcheck"
	"methodgate/internal/authn"
	"methodgate/internal/authn/pages"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/usage"
	"methodgate/internal/usage/bill"
	"methodgate/proxy/internal/httperror"
)

// A Server is safe for concurrent use.
type Server struct {
	Site        pages.Site
	Auth        *authn.Authority
	Gate        *admit.Gate
	Ledger      *usage.Ledger
	Report      *report.Reporter
	Activity    *Activity
	Zone        *time.Location
	Connections func() map[authn.Holder]int
	Unsafe      func() []agentcheck.Unsafe

	making sync.Mutex // one overview at a time bounds the memory
}

// Serve answers a request if it is for the page or its data. The page asks with a POST, since the
// Control UI's service worker may keep the answer to a GET.
//
// A browser keeps a link's key to itself, so the page is served empty to a request with no credential.
func (s *Server) Serve(w http.ResponseWriter, r *http.Request, from authn.Source) (answered bool) {
	path := s.Site.PathOf(r)
	isPage := path == pages.Owner && r.Method == http.MethodGet
	if !isPage && (path != pages.Usage || r.Method != http.MethodGet && r.Method != http.MethodPost) {
		return false
	}

	event := report.NewHTTP(from.Addr, r.Method, r.URL.EscapedPath())
	if !isPage || r.Header.Get("Authorization") != "" {
		if refused := s.admit(r, event); refused != nil {
			httperror.Refuse(w, refused.By("owner's page"), s.Report, event)
			return true
		}
	}
	if isPage {
		s.Site.Show(w, r, http.StatusOK, pages.OwnerPage, pages.Page{Notice: pages.Notice{Title: "Usage"}})
		return true
	}

	body, mediaType, refused := s.data(r.URL.Query())
	if refused != nil {
		httperror.Refuse(w, refused, s.Report, event)
		return true
	}
	event.Outcome = report.Allow
	event.Decision = authz.Decision{Allow: true, Reason: report.OwnerRoute}
	s.Report.Record(event)
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	_, _ = w.Write(body) // a client that has left needs no answer
	return true
}

// admit takes only a key itself: no token that stands for one, and not the gateway's own, of which it must not say whether it is right.
func (s *Server) admit(r *http.Request, event *report.Event) *refusal.Refusal {
	const needed = "this takes the key of an admin with no agent and no allow list: methodgate key add NAME --scopes admin"
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return refusal.New(refusal.Unauthenticated, report.BadKey, needed)
	}

	shown := s.Auth.Identify([]string{strings.TrimSpace(secret)})
	if !shown.Valid || shown.Guessable {
		wrong := refusal.New(refusal.Unauthenticated, report.BadKey, "the key is wrong, revoked or expired; "+needed)
		return cmp.Or(s.Gate.WrongKey(event.Client.Addr), wrong)
	}
	event.Client.Key = shown.Key
	event.Client.User = shown.User.Name
	caller, err := s.Auth.Admit(shown.Login())
	if err != nil || !caller.Policy.IsOwners(caller.Who.Key) {
		return refusal.Forbid(authz.MissingScope, needed)
	}
	return s.Gate.CheckRate(caller)
}

func (s *Server) data(query url.Values) (body []byte, mediaType string, refused *refusal.Refusal) {
	now := time.Now().In(s.Zone)
	month, err := bill.ParseMonth(query.Get("month"), now)
	if err != nil {
		return nil, "", httperror.BadRequest(refusal.Invalid, "month: "+err.Error())
	}
	format := cmp.Or(query.Get("format"), "json")
	if format != "json" && format != "csv" {
		return nil, "", httperror.BadRequest(refusal.Invalid, "format: use json or csv")
	}

	s.making.Lock()
	defer s.making.Unlock()
	contents, err := s.Ledger.Contents()
	view := bill.View{Now: now, Month: month}
	if format == "json" {
		body, _ = json.Marshal(s.overview(view, contents, err)) // these types always encode
		return body, "application/json", nil
	}
	if err != nil {
		return nil, "", refusal.Postpone(report.CannotCount, "the usage store cannot be read; methodgate's log says why")
	}
	var text bytes.Buffer
	_ = view.WriteCSV(&text, view.Of(s.Auth.Policy(), contents)) // a buffer takes all
	return text.Bytes(), "text/csv; charset=utf-8", nil
}
