package sso

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"
)

// The cookies. With HTTPS a name starts with __Host-, so that no other host can set it.
const (
	sessionCookie   = "methodgate"
	browserCookie   = "methodgate_browser"    // ties a sign-in that has begun to the browser that began it
	signedOutCookie = "methodgate_signed_out" // the provider must ask who is there, though it may remember
	hasKeyCookie    = "methodgate_has_key"    // set for a moment by the page that finds a key in the browser
)

// cookieLife is the most that browsers allow. It is the store that ends a sign-in, so a cookie is never renewed.
const cookieLife = 400 * 24 * time.Hour

// A jar has our cookies of one request, by name.
type jar map[string]string

func (s *Service) secure() bool { return strings.HasPrefix(s.config.Site.Origin, "https:") }

func (s *Service) nameOf(cookie string) string {
	if s.secure() && cookie != hasKeyCookie {
		return "__Host-" + cookie
	}
	return cookie
}

// takeCookies removes ours from a request, so that they never reach the gateway. It leaves the others as they were written.
func (s *Service) takeCookies(r *http.Request) jar {
	ours := jar{}
	var others []string
	for _, line := range r.Header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			name, value, _ := strings.Cut(strings.TrimSpace(pair), "=")
			cookie := strings.TrimPrefix(name, "__Host-")
			if !slices.Contains([]string{sessionCookie, browserCookie, signedOutCookie, hasKeyCookie}, cookie) {
				others = append(others, strings.TrimSpace(pair))
			} else if name == s.nameOf(cookie) {
				ours[cookie] = value
			}
		}
	}
	r.Header.Del("Cookie")
	if len(others) > 0 {
		r.Header.Set("Cookie", strings.Join(others, "; "))
	}
	return ours
}

// setCookie removes the cookie if its life is 0.
func (s *Service) setCookie(w http.ResponseWriter, name, value string, life time.Duration) {
	http.SetCookie(w, &http.Cookie{
		Name:     s.nameOf(name),
		Value:    value,
		Path:     "/",
		MaxAge:   cmp.Or(int(life.Seconds()), -1),
		Secure:   s.secure(),
		HttpOnly: true,
		SameSite: http.SameSiteLaxMode, // the provider's redirect must bring it
	})
}
