package sso

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/authn/openid"
	"methodgate/internal/report"
)

// newService has a provider that cannot be asked, since its address is refused before any dialling.
func newService(t *testing.T) (*Service, *authz.Policy) {
	const entry = "keys: [{name: k, scopes: [operator.write], agent: a, sessions: per-user, sign_in: '*@x', hash: '"
	file, err := authz.ParseFile("", []byte(entry+authz.HashKey("k").String()+"'}]"))
	if err != nil {
		t.Fatal(err)
	}
	policy, _ := authz.NewPolicy(authz.Config{File: file})
	public := &url.URL{Scheme: "https", Host: "claw.example"}
	s := New(Config{
		Provider: openid.New(openid.Config{Issuer: "none:", Public: public}), Public: public, Recheck: time.Minute,
		GatewaySecret: func() string { return "a-long-enough-gateway-token" }, Report: report.New(nil, slog.New(slog.DiscardHandler)),
	})
	s.Serves(authn.New(policy))
	return s, policy
}

func TestASignInEndsInTime(t *testing.T) {
	now := time.Now()
	for _, c := range []struct {
		kept record
		want bool
	}{
		{record{Refresh: "r", Checked: now.Add(-outageGrace), Expires: now.Add(time.Hour)}, true},
		{record{Refresh: "r", Checked: now.Add(-outageGrace - 2*time.Minute), Expires: now.Add(time.Hour)}, false},
		{record{Refresh: "r", Checked: now, Expires: now}, false},
		{record{Checked: now.Add(-2 * outageGrace), Expires: now.Add(time.Hour)}, true},
		{record{Checked: now, Expires: now}, false},
	} {
		s, policy := newService(t)
		c.kept.Identity = openid.Identity{Subject: "al", Email: "al@x"}
		cookie := seal(s, c.kept, forCookie)
		hasPages := s.current(httptest.NewRecorder(), jar{sessionCookie: cookie}) != nil
		if got := s.Verify(cookie, policy, now).Valid; got != c.want || hasPages != c.want {
			t.Errorf("%+v: got %v and %v", c.kept, got, hasPages)
		}
		if s.Verify(tokenPrefix+cookie, policy, now).Valid {
			t.Error("a cookie passes for a token")
		}
	}
}

func TestAnOldAttemptIsRefused(t *testing.T) {
	s, _ := newService(t)
	state := seal(s, attempt{Browser: "b", Expires: time.Now()}, forState)
	request := httptest.NewRequestWithContext(t.Context(), http.MethodGet, openid.CallbackPath+"?code=c&state="+state, nil)
	request.Header.Set("Cookie", "__Host-"+browserCookie+"=b")
	answer := httptest.NewRecorder()
	if s.Serve(answer, request, authn.Source{}, false); !strings.Contains(answer.Body.String(), "took too long") || s.sessions.Len() > 0 {
		t.Errorf("got %s", answer.Body)
	}
}

func TestACookieThatWasForgedWithAShortSecretIsRefused(t *testing.T) {
	service, _ := newService(t)
	service.config.GatewaySecret = func() string { return "hunter2" }
	forged := seal(service, record{ID: "a"}, forCookie)
	if _, ok := unseal[record](service, forged, forCookie); ok {
		t.Error("it is taken")
	}
}
