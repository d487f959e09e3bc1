package sso

import (
	"crypto/rand"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/authn/openid"
	"methodgate/internal/authn/usertoken"
	"methodgate/internal/report"
	"methodgate/internal/report/health"
)

const (
	loginPath   = "/methodgate/login"
	accountPath = "/methodgate/account"
	logoutPath  = "/methodgate/logout"

	attemptLife = 30 * time.Minute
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
	switch r.Method + " " + r.URL.Path {
	case "GET " + loginPath:
		s.login(v, attempt{Next: r.URL.Query().Get("next")})
	case "GET " + openid.CallbackPath:
		s.callback(v)
	case "GET " + accountPath, "POST " + accountPath:
		s.account(v)
	case "POST " + logoutPath:
		s.logout(v)
	default:
		return s.passOn(v, opensUI)
	}
	return "", true
}

func (s *Service) passOn(v *visit, opensUI bool) (cookie string, answered bool) {
	if !opensUI && !s.fromOwnPage(v.r) {
		return "", false
	}
	// A renewed cookie must not go with what a cache would keep.
	if !opensUI && v.r.Header.Get("Upgrade") == "" && !strings.HasSuffix(v.r.URL.Path, "/control-ui-config.json") {
		return v.jar[sessionCookie], false
	}
	signedIn := s.current(v.w, v.jar)
	switch {
	case !opensUI:
		return v.jar[sessionCookie], false
	case v.jar[hasKeyCookie] != "":
		return "", false
	case signedIn == nil:
		s.show(v, http.StatusOK, "start", page{Title: "Signing in"})
		return "", true
	}
	_, refused := s.callerOf(v, signedIn)
	return "", refused
}

// An attempt is a sign-in that has begun. It is the state that the provider hands back, so
// one that is never finished takes no memory here, and leaves no cookie of its own.
type attempt struct {
	Browser  string    `json:"browser"`
	Nonce    string    `json:"nonce"`
	Verifier string    `json:"verifier"`
	Next     string    `json:"next"`
	Consent  bool      `json:"consent,omitempty"` // it is the second, made to get a refresh token
	Expires  time.Time `json:"expires"`
}

// login sends the browser to the provider.
func (s *Service) login(v *visit, begun attempt) {
	if err := usertoken.CheckSecret(s.config.GatewaySecret()); err != nil {
		s.config.Report.Advise(time.Minute, slog.LevelError, "nobody can sign in", slog.Any("error", err))
		s.record(v, nil, authn.User{}, authz.Decision{Reason: report.ShortSecret, Message: err.Error()})
		const text = "Whoever runs this site has to give the gateway a longer token. The log of methodgate says how."
		s.show(v, http.StatusServiceUnavailable, "notice", page{Title: "Signing in is not set up", Text: text})
		return
	}
	const longestNext = 1024
	if !strings.HasPrefix(begun.Next, "/") || len(begun.Next) > longestNext || strings.HasPrefix(begun.Next, loginPath) {
		begun.Next = s.config.UIPath
	}
	begun.Browser = v.jar[browserCookie]
	if len(begun.Browser) != len(rand.Text()) {
		begun.Browser = rand.Text()
	}
	begun.Nonce = rand.Text()
	begun.Verifier = rand.Text() + rand.Text()
	begun.Expires = time.Now().Add(attemptLife)
	request := openid.Request{State: seal(s, begun, forState), Nonce: begun.Nonce, Verifier: begun.Verifier}
	if begun.Consent {
		request.Prompt = "consent"
	} else if v.jar[signedOutCookie] != "" || v.r.URL.Query().Has("again") {
		request.Prompt = "login"
	}
	address, err := s.config.Provider.LoginURL(v.r.Context(), request)
	if err != nil {
		s.providerDown(v, err)
		return
	}
	s.setCookie(v.w, browserCookie, begun.Browser, attemptLife)
	redirect(v, address)
}

func redirect(v *visit, address string) {
	v.w.Header().Set("Cache-Control", "no-store")
	v.w.Header().Set("Location", address)
	v.w.WriteHeader(http.StatusSeeOther)
}

func (s *Service) providerDown(v *visit, err error) {
	if v.r.Context().Err() == nil {
		s.config.Report.Health.Set(health.ProviderDown, err)
	}
	const text = "The service that you sign in with does not answer. Try again in a few minutes. " +
		"If this lasts, tell whoever runs this site."
	s.show(v, http.StatusServiceUnavailable, "notice", page{Title: "Signing in is not possible now", Text: text})
}

// callback ends a sign-in that this browser has begun.
func (s *Service) callback(v *visit) {
	query := v.r.URL.Query()
	begun, ok := unseal[attempt](s, query.Get("state"), forState)
	if !ok || begun.Browser != v.jar[browserCookie] || time.Now().After(begun.Expires) {
		s.fail(v, http.StatusBadRequest, "This sign-in took too long, or was begun in another browser, or at another address.")
		return
	}
	if query.Has("error") {
		code := query.Get("error")
		s.fail(v, http.StatusForbidden, "The service that you sign in with did not let you in. It says: "+code[:min(len(code), 100)])
		return
	}
	grant, err := s.config.Provider.Exchange(v.r.Context(), query.Get("code"), begun.Verifier, begun.Nonce)
	if errors.Is(err, openid.ErrRefused) {
		s.config.Report.Advise(time.Minute, slog.LevelWarn, "a sign-in has failed", slog.Any("error", err))
		s.fail(v, http.StatusForbidden, "This sign-in could not be confirmed, or has been used already.")
		return
	}
	if err != nil {
		s.providerDown(v, err)
		return
	}
	s.config.Report.Health.Set(health.ProviderDown, nil)
	now := time.Now().Round(0)
	kept := record{ID: rand.Text(), Identity: grant.Identity, Refresh: grant.Refresh, Checked: now}
	kept.Expires = now.Add(min(grant.Expires.Sub(now), maxUncheckable))
	caller, refused := s.callerOf(v, fixed{identity: kept.Identity, until: kept.Expires})
	if refused {
		return
	}
	if kept.Refresh == "" && !begun.Consent { // some providers give one only then, and others would ask each time
		s.login(v, attempt{Next: begun.Next, Consent: true})
		return
	}
	if kept.Refresh == "" {
		const message = "the provider gives no refresh token, so a sign-in cannot be checked again, and ends with its ID token"
		s.config.Report.Advise(24*time.Hour, slog.LevelWarn, message)
	}
	if earlier := s.current(v.w, v.jar); earlier != nil && earlier.snapshot().Identity.Subject != kept.Identity.Subject {
		earlier.end(v.r.Context()) // somebody else was signed in at this browser
	}
	s.setCookie(v.w, sessionCookie, s.remember(kept).sealed(forCookie), idleLife)
	s.setCookie(v.w, signedOutCookie, "", 0)
	s.record(v, caller.Who.Key, caller.User, authz.Decision{Allow: true, Reason: report.SignedIn})
	redirect(v, s.origin()+begun.Next) // which starts with a slash, and so cannot change the host
}

func (s *Service) fail(v *visit, status int, text string) {
	s.record(v, nil, authn.User{}, authz.Decision{Reason: report.SignInFailed, Message: "the sign-in was not finished"})
	s.show(v, status, "notice", page{Title: "You are not signed in", Text: text})
}

// callerOf returns the caller for a user who has signed in. It writes a 403 page if they match no key or are blocked.
func (s *Service) callerOf(v *visit, signedIn authn.SignIn) (_ *authn.Caller, refused bool) {
	credential := credentialOf(signedIn, s.auth.Policy(), time.Now())
	decision := authz.Decision{Reason: report.NoKeyMatches, Message: "no key's sign_in matches this person"}
	if credential.Valid {
		caller, err := s.auth.Admit(credential.Login())
		if err == nil {
			return caller, false
		}
		decision = authz.Decision{Reason: authn.ReasonFor(err), Message: authn.Refusal(err).Message}
	}
	s.record(v, credential.Key, credential.User, decision)
	shown := page{Title: "You have no access here", User: credential.User, Blocked: decision.Reason == report.Blocked}
	s.show(v, http.StatusForbidden, "nobody", shown)
	return nil, true
}

func (s *Service) record(v *visit, key *authz.Key, user authn.User, decision authz.Decision) {
	event := &report.Event{Kind: report.HTTP, Outcome: report.Deny, Decision: decision, Method: []byte(v.r.Method), Path: v.r.URL.Path}
	event.Client = &report.Client{Addr: v.from.Addr, Key: key, User: user.Name}
	if decision.Allow {
		event.Outcome = report.Allow
	}
	s.config.Report.Record(event)
}

// account shows who is signed in. A POST adds a token.
func (s *Service) account(v *visit) {
	if !s.fromOwnPage(v.r) && !IsNavigation(v.r) {
		s.fail(v, http.StatusForbidden, "Another site has asked for this page.")
		return
	}
	signedIn := s.current(v.w, v.jar)
	if signedIn == nil {
		redirect(v, s.origin()+loginPath+"?next="+accountPath)
		return
	}
	caller, refused := s.callerOf(v, signedIn)
	if refused {
		return
	}
	shown := page{Title: "Your account", User: caller.User, Key: caller.Who.Key, Budgets: budgetsOf(s.config.BudgetStatuses(caller))}
	if v.r.Method == http.MethodPost {
		shown.Token = tokenPrefix + signedIn.sealed(forToken)
		s.record(v, caller.Who.Key, caller.User, authz.Decision{Allow: true, Reason: report.TokenRoute})
	}
	s.show(v, http.StatusOK, "account", shown)
}

func (s *Service) logout(v *visit) {
	if !s.fromOwnPage(v.r) {
		s.fail(v, http.StatusForbidden, "Another site has asked to sign you out, and nothing was done.")
		return
	}
	if signedIn := s.resume(v.jar[sessionCookie], forCookie, time.Now()); signedIn != nil {
		credential := credentialOf(signedIn, s.auth.Policy(), time.Now())
		signedIn.end(v.r.Context())
		s.record(v, credential.Key, credential.User, authz.Decision{Allow: true, Reason: report.SignedOut})
	}
	s.setCookie(v.w, sessionCookie, "", 0)
	s.setCookie(v.w, signedOutCookie, "1", idleLife)
	v.w.Header().Set("Clear-Site-Data", `"storage"`) // the Control UI keeps transcripts and drafts there
	s.show(v, http.StatusOK, "notice", page{Title: "You are signed out", Text: "This browser's tabs are signed out too."})
}

// IsNavigation reports whether a browser asks for a page to show in a tab.
func IsNavigation(r *http.Request) bool {
	destination := r.Header.Get("Sec-Fetch-Dest")
	wantsPage := destination == "document" || destination == "" && strings.Contains(r.Header.Get("Accept"), "text/html")
	return r.Method == http.MethodGet && wantsPage
}
