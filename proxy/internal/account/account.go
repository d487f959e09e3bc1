// Package account serves a person's own page, whether they have signed in or have opened a key's link. It also tells
// an open tab of the Control UI whether its person is still let in.
package account

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/authn/pages"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/usage/store"
)

// A Server is safe for concurrent use.
type Server struct {
	Site     pages.Site
	Auth     *authn.Authority
	Report   *report.Reporter
	Budgets  func(*authn.Caller) []store.BudgetStatus
	WrongKey func(netip.Addr) *refusal.Refusal
	Token    func(cookie string) string // called only for someone who has signed in
}

// Serve answers a request if it is for one of the pages.
func (s *Server) Serve(w http.ResponseWriter, r *http.Request, from authn.Source) (answered bool) {
	path := s.Site.PathOf(r)
	isGet := r.Method == http.MethodGet
	switch {
	case isGet && (path == pages.Home || path == pages.Logout): // a key's holder leaves from the account
		pages.Redirect(w, s.Site.Link(pages.Account))
	case isGet && path == pages.Plugin:
		pages.ShowPlugin(w)
	case isGet && path == pages.Ended:
		query := r.URL.Query()
		shown := pages.Page{Notice: pages.Ending(query.Get("why")).Notice(), Next: query.Get("next")}
		s.Site.Show(w, r, http.StatusOK, pages.NoticePage, shown)
	case (isGet || r.Method == http.MethodPost) && path == pages.Account:
		s.account(w, r, from)
	case r.Method == http.MethodPost && path == pages.Status:
		s.status(w, r, from)
	default:
		return false
	}
	return true
}

// identify returns the caller, or else why there is none. A sign-in comes before a key that the browser keeps, as on the socket.
func (s *Server) identify(r *http.Request, from authn.Source) (*authn.Caller, pages.Ending) {
	secret, hasSecret := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	signIn := s.Auth.IdentifyBrowser([]string{from.Cookie})
	switch {
	case signIn.Valid || from.Cookie != "" && !hasSecret:
		return s.admit(signIn, pages.Unsettled)
	case !hasSecret && from.CanSignIn:
		return nil, pages.SignedOut
	case !hasSecret:
		return nil, pages.Forgotten
	}
	key := s.Auth.IdentifyBrowser([]string{secret})
	if key.Guessable || key.FromProvider || key.Key == nil { // these pages must not say whether a guess is right
		_ = s.WrongKey(from.Addr) // which is counted; the answer is the same
		return nil, pages.Revoked
	}
	if key.Expired(time.Now()) {
		return nil, pages.Expired
	}
	return s.admit(key, pages.Revoked)
}

func (s *Server) admit(shown authn.Credential, otherwise pages.Ending) (*authn.Caller, pages.Ending) {
	err := shown.Fault
	if shown.Valid {
		var caller *authn.Caller
		if caller, err = s.Auth.Admit(shown.Login()); err == nil {
			return caller, ""
		}
	}
	switch {
	case errors.Is(err, authn.ErrBlocked):
		return nil, pages.Blocked
	case errors.Is(err, authn.ErrSignedOut):
		return nil, pages.SignedOut
	case errors.Is(err, authn.ErrGone):
		return nil, pages.Gone
	}
	return nil, otherwise
}

// status names the person too, so that a tab notices when somebody else has signed in at its browser.
func (s *Server) status(w http.ResponseWriter, r *http.Request, from authn.Source) {
	var answer struct {
		Person  string       `json:"person,omitempty"`
		Ending  pages.Ending `json:"ending,omitempty"`
		Warning *warning     `json:"warning,omitempty"`
	}
	caller, ending := s.identify(r, from)
	answer.Ending = ending
	if caller != nil && caller.Confinement != nil {
		answer.Person = caller.Confinement.MainSession("me")
		answer.Warning = warningOf(store.Fullest(s.Budgets(caller)))
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(answer) // a browser that has left needs no answer
}

// A warning is shown in the Control UI until the person has dismissed one with that id.
type warning struct {
	ID   string `json:"id"`
	Text string `json:"text"`
}

// warningOf returns nil unless a budget is low or spent.
func warningOf(status store.BudgetStatus) *warning {
	if status.Level() == store.Ample {
		return nil
	}
	text := fmt.Sprintf("You have used %s. Your budget renews on %s.", status, status.Renews.Format(renewsLayout))
	return &warning{ID: fmt.Sprint(status.Level(), status.Budget, status.Renews.Unix()), Text: text}
}

const renewsLayout = "2 January 2006 at 15:04 MST"

// account shows who is there. For someone who has signed in, a POST adds a token.
func (s *Server) account(w http.ResponseWriter, r *http.Request, from authn.Source) {
	shown := pages.Page{Notice: pages.Notice{Title: "Your account"}}
	caller, ending := s.identify(r, from)
	if caller == nil && (r.Method == http.MethodPost || ending == pages.Blocked) {
		s.Site.Show(w, r, http.StatusForbidden, pages.NoticePage, pages.Page{Notice: ending.Notice()})
		return
	}
	if caller == nil {
		shown.Next = s.Site.Base + string(pages.Account)
		s.Site.Show(w, r, http.StatusOK, pages.FindKeyPage, shown)
		return
	}
	shown.User = caller.User
	shown.Key = caller.Who.Key
	for _, status := range s.Budgets(caller) {
		renews := status.Renews.Format(renewsLayout)
		shown.Budgets = append(shown.Budgets, pages.Budget{Spent: status.String(), Renews: renews, Share: min(status.Share(), 1)})
	}
	if r.Method == http.MethodPost && caller.User.SignIn != nil {
		shown.Token = s.Token(from.Cookie)
		event := &report.Event{Kind: report.HTTP, Outcome: report.Allow, Method: []byte(r.Method), Path: r.URL.Path}
		event.Decision = authz.Decision{Allow: true, Reason: report.TokenRoute}
		event.Client = &report.Client{Addr: from.Addr, Key: caller.Who.Key, User: caller.User.Name}
		s.Report.Record(event)
	}
	s.Site.Show(w, r, http.StatusOK, pages.AccountPage, shown)
}
