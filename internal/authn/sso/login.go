package sso

import (
	"crypto/rand"
	"errors"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/authn/openid"
	"methodgate/internal/authn/pages"
	"methodgate/internal/authn/usertoken"
	"methodgate/internal/report"
	"methodgate/internal/report/health"
)

// This file takes a browser to the provider and back.

const (
	attemptLife = 30 * time.Minute

	// retryMark ends the state of an attempt that replaces one which could not be finished, so that there is no third.
	// It is outside the seal, since it must count where the seal cannot be opened.
	retryMark = "~"
)

// An attempt is a sign-in that has begun. It is the state that the provider hands back, so
// one that is never finished takes no memory here, and leaves no cookie of its own.
type attempt struct {
	Browser  string    `json:"browser"`
	Nonce    string    `json:"nonce"`
	Verifier string    `json:"verifier"`
	Began    time.Time `json:"began"`
	Next     string    `json:"next"`

	Consent bool     `json:"consent,omitempty"` // it is made to get a refresh token
	Without []string `json:"without,omitempty"` // scopes that may have been refused
	Switch  bool     `json:"-"`                 // the person wants to choose an account
	Retry   bool     `json:"-"`                 // see retryMark
}

// login sends the browser to the provider.
func (s *Service) login(v *visit, begun attempt) {
	begun.Next = s.config.Site.Next(begun.Next)
	if err := usertoken.CheckSecret(s.config.GatewaySecret()); err != nil {
		s.config.Report.Advise(time.Minute, slog.LevelError, "nobody can sign in", slog.Any("error", err))
		s.record(v, nil, authn.User{}, authz.Decision{Reason: report.ShortSecret, Message: err.Error()})
		const text = "Whoever runs this site has to give the gateway a longer token. The log of methodgate says how."
		s.notify(v, begun, http.StatusServiceUnavailable, "Signing in is not set up", text)
		return
	}
	begun.Browser = v.jar[browserCookie]
	if len(begun.Browser) != len(rand.Text()) {
		begun.Browser = rand.Text()
	}
	begun.Nonce = rand.Text()
	begun.Verifier = rand.Text() + rand.Text()
	begun.Began = time.Now()
	request := openid.Request{State: seal(s, begun, forState), Nonce: begun.Nonce, Verifier: begun.Verifier, Without: begun.Without}
	if begun.Retry {
		request.State += retryMark
	}
	if begun.Consent {
		request.Prompt = "consent"
	} else if v.jar[signedOutCookie] != "" || begun.Switch {
		request.Prompt = "login"
	}
	address, err := s.config.Provider.LoginURL(v.r.Context(), request)
	if err != nil {
		s.providerDown(v, begun, err)
		return
	}
	s.setCookie(v.w, browserCookie, begun.Browser, attemptLife)
	pages.Redirect(v.w, address)
}

// callback ends a sign-in that this browser has begun. Any other callback begins a new one: it may be a bookmark, or
// have been begun under another host name, or beside another tab's, whose cookie has replaced its own.
func (s *Service) callback(v *visit) {
	query := v.r.URL.Query()
	state, isRetry := strings.CutSuffix(query.Get("state"), retryMark)
	begun, ok := unseal[attempt](s, state, forState)
	begun.Retry = isRetry
	begun.Next = s.config.Site.Next(begun.Next)
	code := query.Get("error")
	switch {
	case s.signedInSince(v, begun.Began): // a code that is offered twice makes some providers end the sign-in
		pages.Redirect(v.w, s.config.Site.Origin+begun.Next)
	case code == "access_denied":
		s.fail(v, begun, "Signing in was cancelled", "You have cancelled it, or the service that you sign in with does not allow it.")
	case !ok || begun.Browser != v.jar[browserCookie] || time.Since(begun.Began) > attemptLife:
		s.retry(v, begun, "This sign-in took too long, or this browser does not keep the site's cookies.")
	case code == "invalid_scope":
		s.askForLess(v, begun)
	case openid.IsOutageCode(code):
		s.providerDown(v, begun, openid.ErrOutOfService)
	case code != "":
		s.fail(v, begun, notSignedIn, "The service that you sign in with did not let you in. It says: "+code[:min(len(code), 100)])
	default:
		s.exchange(v, begun, query.Get("code"))
	}
}

func (s *Service) signedInSince(v *visit, then time.Time) bool {
	carried, ok := unseal[record](s, v.jar[sessionCookie], forCookie)
	return ok && carried.Began.After(then) && !s.latest(carried).hasEnded()
}

func (s *Service) retry(v *visit, begun attempt, failure string) {
	if begun.Retry {
		s.fail(v, begun, notSignedIn, failure)
		return
	}
	begun.Retry = true
	s.login(v, begun)
}

// askForLess follows the refusal of a scope. The provider does not say which, so each that is not needed is left out in turn.
func (s *Service) askForLess(v *visit, begun attempt) {
	turns := [][]string{nil, {openid.OfflineScope}, {openid.GroupsScope}, {openid.OfflineScope, openid.GroupsScope}}
	next := 1 + slices.IndexFunc(turns, func(without []string) bool { return slices.Equal(without, begun.Without) })
	if chosen := s.config.Provider.OwnersScopes(); chosen != nil || next == len(turns) {
		const message = "the provider refuses a scope to this client or person: allow it there, or leave it out of METHODGATE_OIDC_SCOPES"
		s.config.Report.Advise(time.Minute, slog.LevelError, message, slog.Any("scopes", chosen))
		s.fail(v, begun, notSignedIn, "The service that you sign in with refuses what this site asks for. Tell whoever runs this site.")
		return
	}
	begun.Without = turns[next]
	begun.Consent = false
	s.login(v, begun)
}

func (s *Service) exchange(v *visit, begun attempt, code string) {
	grant, err := s.config.Provider.Exchange(v.r.Context(), code, begun.Verifier, begun.Nonce)
	switch {
	case errors.Is(err, openid.ErrScopeRefused):
		s.askForLess(v, begun)
	case errors.Is(err, openid.ErrRefused):
		s.config.Report.Advise(time.Minute, slog.LevelWarn, "a sign-in has failed", slog.Any("error", err))
		s.retry(v, begun, "This sign-in could not be confirmed.")
	case err != nil:
		s.providerDown(v, begun, err)
	default:
		s.config.Report.Health.Set(health.ProviderDown, nil)
		s.welcome(v, begun, grant)
	}
}

// welcome lets in someone for whom the provider has vouched, if the policy does.
func (s *Service) welcome(v *visit, begun attempt, grant openid.Grant) {
	now := time.Now().Round(0)
	kept := record{Identity: grant.Identity, Refresh: grant.Refresh, Began: now, Claimed: now, Checked: now, Expires: now.Add(idleLife)}
	if kept.Refresh == "" {
		kept.Expires = now.Add(min(grant.Expires.Sub(now), maxUnconfirmed))
	}
	if slices.Contains(begun.Without, openid.GroupsScope) && kept.Identity.Groups == nil {
		kept.Identity.MoreGroups = true
	}
	if begun.Without != nil {
		const message = "the provider refuses scopes that it lists, so people sign in without them"
		s.config.Report.Advise(24*time.Hour, slog.LevelWarn, message, slog.Any("scopes", begun.Without))
	}
	credential := credentialOf(userOf(kept.Identity, kept.Expires, nil), s.auth.Policy(), now)
	if !credential.Valid {
		s.turnAway(v, credential, nil, begun.Next)
		return
	}
	if _, err := s.auth.Admit(credential.Login()); err != nil {
		s.turnAway(v, credential, err, begun.Next)
		return
	}
	// Some providers give a refresh token only on consent, and others would ask for that each time.
	if kept.Refresh == "" && !begun.Consent && !slices.Contains(begun.Without, openid.OfflineScope) {
		begun.Consent = true
		s.login(v, begun)
		return
	}
	if kept.Refresh == "" {
		const message = "the provider gives no refresh token, so a sign-in cannot be checked again, and ends with its ID token"
		s.config.Report.Advise(24*time.Hour, slog.LevelWarn, message)
	}
	if !s.keep(v, begun, kept) {
		s.notify(v, begun, http.StatusServiceUnavailable, "Signing in is not possible now", "Too many people are signed in here.")
		return
	}
	s.setCookie(v.w, signedOutCookie, "", 0)
	s.record(v, credential.Key, credential.User, authz.Decision{Allow: true, Reason: report.SignedIn})
	pages.Redirect(v.w, s.config.Site.Origin+begun.Next)
}

// keep stores a sign-in and sets its cookie, unless the store is full.
//
// A person has one sign-in at a browser, however often they come through the provider. So one sign-out ends all its tabs and tokens.
func (s *Service) keep(v *visit, begun attempt, kept record) bool {
	earlier, hasEarlier := unseal[record](s, v.jar[sessionCookie], forCookie)
	if hasEarlier && idOf(earlier.Identity) != idOf(kept.Identity) {
		s.signOut(earlier)
		hasEarlier = false
	}
	s.mu.Lock()
	kept.ID = digest(begun.Browser + idOf(kept.Identity)) // the same for tabs that come back at once
	if hasEarlier && (s.findLocked(earlier) != nil || s.mayTakeLocked(earlier, kept.Began)) {
		kept.ID = earlier.ID
	}
	if known := s.findLocked(kept); known != nil && known.record.hasEnded() {
		kept.ID = rand.Text()
	}
	stored, saved := s.putLocked(kept)
	s.mu.Unlock()
	if stored == nil {
		return false
	}
	saved.wait()
	s.setCookie(v.w, sessionCookie, s.sealWithin(maxCookieBytes, kept, forCookie), cookieLife)
	return true
}

const notSignedIn = "You are not signed in"

func (s *Service) fail(v *visit, begun attempt, title, text string) {
	s.record(v, nil, authn.User{}, authz.Decision{Reason: report.SignInFailed, Message: "the sign-in was not finished"})
	s.notify(v, begun, http.StatusForbidden, title, text)
}

func (s *Service) providerDown(v *visit, begun attempt, err error) {
	if v.r.Context().Err() == nil {
		s.config.Report.Health.Set(health.ProviderDown, err)
	}
	const text = "The service that you sign in with does not answer. Try again in a few minutes. " +
		"If this lasts, tell whoever runs this site."
	s.notify(v, begun, http.StatusServiceUnavailable, "Signing in is not possible now", text)
}

func (s *Service) notify(v *visit, begun attempt, status int, title, text string) {
	s.show(v, status, pages.NoticePage, pages.Page{Notice: pages.Notice{Title: title, Text: text, SignIn: true}, Next: begun.Next})
}
