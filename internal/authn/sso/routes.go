package sso

import (
	"log/slog"
	"net/http"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/authn/pages"
	"methodgate/internal/report"
)

// A visit is one request, as the pages see it.
type visit struct {
	w    http.ResponseWriter
	r    *http.Request
	jar  jar
	from authn.Source
}

// Serve answers a request if it is for one of the sign-in's pages, or if it would open the Control UI
// (as opensUI says) for someone who has to sign in first. For any other it returns the cookie that it may use, if any.
func (s *Service) Serve(w http.ResponseWriter, r *http.Request, from authn.Source, opensUI bool) (cookie string, answered bool) {
	v := &visit{w: w, r: r, jar: s.takeCookies(r), from: from}
	path := s.config.Site.PathOf(r)
	isGet := r.Method == http.MethodGet
	switch {
	case isGet && path == pages.Login:
		s.login(v, attempt{Next: r.URL.Query().Get("next"), Switch: r.URL.Query().Has("again")})
	case isGet && path == pages.Callback:
		s.callback(v)
	case isGet && path == pages.Logout && v.jar[sessionCookie] != "":
		s.show(v, http.StatusOK, pages.LogoutPage, pages.Page{Notice: pages.Notice{Title: "Sign out?"}})
	case r.Method == http.MethodPost && path == pages.Logout:
		s.logout(v)
	case opensUI:
		return "", s.guardUI(v)
	case s.fromOwnPage(r), pages.IsNavigation(r) && path == pages.Account:
		return v.jar[sessionCookie], false
	default:
		return "", false
	}
	return "", true
}

// guardUI shows a page of ours in place of the Control UI's, unless the browser has a key or a sign-in that holds.
func (s *Service) guardUI(v *visit) (answered bool) {
	if v.jar[hasKeyCookie] != "" {
		return false
	}
	credential := s.Verify(v.jar[sessionCookie], s.auth.Policy(), time.Now())
	if credential.Valid {
		_, err := s.auth.Admit(credential.Login())
		if err == nil {
			return false
		}
		if authn.ReasonFor(err) == report.Blocked {
			s.turnAway(v, credential, err, v.r.URL.RequestURI())
			return true
		}
	}
	// The provider may now say what gets them in. If not, the callback tells them so.
	s.show(v, http.StatusOK, pages.StartPage, pages.Page{Notice: pages.Notice{Title: "Signing in"}, Next: v.r.URL.RequestURI()})
	return true
}

// turnAway writes the 403 page for someone who has signed in. err is that of [authn.Authority.Admit], or nil if they match no key.
func (s *Service) turnAway(v *visit, credential authn.Credential, err error, next string) {
	decision := authz.Decision{Reason: report.NoKeyMatches, Message: "no key's sign_in matches this person"}
	if err != nil {
		decision = authn.Refusal(err).Decision("")
	}
	s.record(v, credential.Key, credential.User, decision)
	shown := pages.Page{Notice: pages.Blocked.Notice(), User: credential.User, Next: next}
	if decision.Reason == report.Blocked {
		s.show(v, http.StatusForbidden, pages.NoticePage, shown)
		return
	}
	shown.Text = "You have signed in, and your account is not among those that may use this site."
	if decision.Reason == report.UnknownClaim {
		match := s.auth.Policy().Undecided(credential.Key, credential.User.ForRules(), time.Now())
		const message = "someone cannot sign in, since the provider does not give the claim that a rule needs: have it send that"
		s.config.Report.Advise(time.Minute, slog.LevelWarn, message, slog.String("match", string(match)))
		shown.Text = "You have signed in, and this site's rules need more than your sign-in service says of you."
	}
	s.show(v, http.StatusForbidden, pages.NobodyPage, shown)
}

func (s *Service) logout(v *visit) {
	if !s.fromOwnPage(v.r) {
		notice := pages.Notice{Title: "Nothing was done", Text: "Another site has asked to sign you out."}
		s.show(v, http.StatusForbidden, pages.NoticePage, pages.Page{Notice: notice})
		return
	}
	if carried, ok := unseal[record](s, v.jar[sessionCookie], forCookie); ok {
		user := userOf(s.latest(carried).Identity, time.Time{}, nil)
		s.signOut(carried)
		s.record(v, s.auth.Policy().KeyFor(user.ForRules(), time.Now()), user, authz.Decision{Allow: true, Reason: report.SignedOut})
	}
	s.setCookie(v.w, sessionCookie, "", 0)
	s.setCookie(v.w, browserCookie, "", 0)
	s.setCookie(v.w, signedOutCookie, "1", idleLife)
	v.w.Header().Set("Clear-Site-Data", `"storage"`) // the Control UI keeps transcripts and drafts there
	pages.Redirect(v.w, s.config.Site.Link(pages.Ended)+"?why="+string(pages.SignedOut))
}

// latest returns the store's record for a cookie's, or else the cookie's.
func (s *Service) latest(carried record) record {
	s.mu.Lock()
	defer s.mu.Unlock()
	if known := s.findLocked(carried); known != nil {
		return known.record
	}
	return carried
}

func (s *Service) show(v *visit, status int, name pages.Template, page pages.Page) {
	s.config.Site.Show(v.w, v.r, status, name, page)
}

func (s *Service) record(v *visit, key *authz.Key, user authn.User, decision authz.Decision) {
	event := &report.Event{Kind: report.HTTP, Outcome: report.Deny, Decision: decision, Method: []byte(v.r.Method), Path: v.r.URL.Path}
	event.Client = &report.Client{Addr: v.from.Addr, Key: key, User: user.Name}
	if decision.Allow {
		event.Outcome = report.Allow
	}
	s.config.Report.Record(event)
}
