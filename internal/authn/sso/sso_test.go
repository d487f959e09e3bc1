package sso

import (
	"encoding/base64"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/authn/openid"
	"methodgate/internal/authn/pages"
	"methodgate/internal/report"
)

// newService has a provider that cannot be asked, since its address is refused before any dialling.
func newService(t testing.TB, stateDir string) (*Service, *authz.Policy) {
	const entry = "keys: [{name: k, scopes: [operator.write], agent: a, sessions: per-user, sign_in: '*@x', hash: '"
	file, err := authz.ParseFile("", []byte(entry+authz.HashKey("k").String()+"'}]"))
	if err != nil {
		t.Fatal(err)
	}
	policy, _ := authz.NewPolicy(authz.Config{File: file})
	s := New(Config{
		Provider: openid.New(openid.Config{Issuer: "none:"}), Site: pages.Site{Origin: "https://claw.example"}, Recheck: time.Minute, StateDir: stateDir,
		GatewaySecret: func() string { return "a-frozen-gateway-token-0123456789" }, Report: report.New(nil, slog.New(slog.DiscardHandler)),
	})
	s.Serves(authn.New(policy))
	t.Cleanup(s.Close)
	return s, policy
}

// signedIn returns a sign-in that has just begun.
func signedIn(id, subject string) record {
	now := time.Now().Round(0)
	who := openid.Identity{Subject: subject, Email: subject + "@x"}
	return record{ID: id, Identity: who, Refresh: "r", Began: now, Claimed: now, Checked: now, Expires: now.Add(idleLife)}
}

func (s *Service) put(kept record) (cookie string) {
	s.mu.Lock()
	_, saved := s.putLocked(kept)
	s.mu.Unlock()
	saved.finish()
	return s.sealWithin(maxCookieBytes, kept, forCookie)
}

func TestASignInEndsInTime(t *testing.T) {
	now := time.Now()
	for _, c := range []struct {
		refresh            string
		checked, expires   time.Duration
		here, atAnotherOne bool
	}{
		{"r", 0, time.Hour, true, true},
		{"r", -outageGrace, time.Hour, true, false},
		{"r", -outageGrace - 2*time.Minute, time.Hour, false, false},
		{"r", 0, 0, true, false},
		{"", -2 * outageGrace, time.Hour, true, true},
		{"", 0, 0, false, false},
	} {
		s, policy := newService(t, "")
		replica, _ := newService(t, "")
		kept := signedIn("1", "al")
		kept.Refresh, kept.Checked, kept.Expires = c.refresh, now.Add(c.checked), now.Add(c.expires)
		cookie := s.put(kept)
		if here, there := s.Verify(cookie, policy, now).Valid, replica.Verify(cookie, policy, now).Valid; here != c.here || there != c.atAnotherOne {
			t.Errorf("%+v: got %v and %v", c, here, there)
		}
		if s.Verify(tokenPrefix+cookie, policy, now).Valid {
			t.Error("a cookie passes for a token")
		}
		if s.Verify(s.Token(cookie), policy, kept.Expires).Valid {
			t.Error("a token works after its end")
		}
	}
}

func TestOnePersonsSignInsCostNobodyElseTheirs(t *testing.T) {
	s, policy := newService(t, "")
	bo := signedIn("1", "bo")
	bo.Refresh = strings.Repeat("r", maxCookieBytes) // so that only the store has it
	bosCookie := s.put(bo)
	first := signedIn("first", "al")
	firstCookie := s.put(first)
	s.signOut(first)
	var last string
	for i := range 20_001 {
		last = s.put(signedIn(strconv.Itoa(i), "al"))
	}
	now := time.Now()
	if !s.Verify(bosCookie, policy, now).Valid || !s.Verify(last, policy, now).Valid {
		t.Error("a sign-in is lost")
	}
	if s.Verify(firstCookie, policy, now).Valid {
		t.Error("a sign-out is undone")
	}
	if kept := len(s.people[s.nameFor(first)].sessions); kept != maxPerPerson {
		t.Errorf("got %d of one person's, want %d", kept, maxPerPerson)
	}
}

func TestTheStoreIsSealedAndItsLossUndoesNoSignOut(t *testing.T) {
	dir := t.TempDir()
	s, policy := newService(t, dir)
	al := signedIn("1", "al")
	al.Refresh = "the-refresh-token"
	cookie, bosCookie := s.put(al), s.put(signedIn("1", "bo"))
	path := filepath.Join(s.folder, s.nameFor(al))
	text, err := os.ReadFile(path)
	decoded, _ := base64.RawURLEncoding.DecodeString(string(text))
	if err != nil || strings.Contains(string(text)+string(decoded), al.Refresh) {
		t.Fatalf("got %q, %v", text, err)
	}
	s.signOut(al)
	s.Close()
	if err := os.WriteFile(path, text[:len(text)/2], 0o600); err != nil {
		t.Fatal(err)
	}
	s, _ = newService(t, dir)
	if s.Verify(cookie, policy, time.Now()).Valid || !s.Verify(bosCookie, policy, time.Now()).Valid {
		t.Error("want only the person with the damaged file to sign in again")
	}
	s.sweep(time.Now().Add(idleLife + time.Hour))
	if left, _ := os.ReadDir(s.folder); len(left) > 0 || len(s.people) > 0 {
		t.Errorf("after their time, %v are left", left)
	}
}

func TestAFolderThatCannotBeReadUndoesNoSignOut(t *testing.T) {
	dir := t.TempDir()
	s, policy := newService(t, "")
	before := s.put(signedIn("1", "al"))
	if err := os.WriteFile(filepath.Join(dir, storeFolder), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	restarted, _ := newService(t, dir)
	after := s.put(signedIn("2", "al"))
	if !restarted.Verify(after, policy, time.Now()).Valid || restarted.Verify(before, policy, time.Now()).Valid {
		t.Error("want only what began after the restart to be taken")
	}
}

func TestAClaimThatNoCheckRepeatsBecomesUnknown(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		const both = `{"access_token":"a","issuer":"http://%[1]s","authorization_endpoint":"http://%[1]s/","token_endpoint":"http://%[1]s/"}`
		fmt.Fprintf(w, both, r.Host)
	}))
	defer server.Close()
	s, _ := newService(t, "")
	s.config.Provider = openid.New(openid.Config{Issuer: server.URL, ClientSecret: func() string { return "s" }})
	for age, want := range map[time.Duration]string{maxUnconfirmed - time.Minute: "al@x [lab] false", maxUnconfirmed: " [] true"} {
		kept := signedIn("1", "al")
		kept.Identity.Groups, kept.Claimed = []string{"lab"}, kept.Claimed.Add(-age)
		checked := (&session{service: s}).check(kept)
		who := checked.Identity
		if got := fmt.Sprint(who.Email, " ", who.Groups, " ", who.MoreGroups); got != want || !checked.Claimed.Equal(kept.Claimed) {
			t.Errorf("after %v: got %q, claimed at %v; want %q, and no later claim", age, got, checked.Claimed, want)
		}
	}
}

func TestACookieOfFormat1WithNoRoomForGroupsHasUnknownOnes(t *testing.T) {
	s, policy := newService(t, "")
	kept := signedIn("1", "al")
	kept.Began, kept.Refresh = time.Time{}, ""
	if got := s.Verify(seal(s, kept, forCookie), policy, time.Now()); !got.Valid || !got.User.MoreGroups {
		t.Errorf("got %+v", got)
	}
}

func TestNoLaterCookieUndoesASignOut(t *testing.T) {
	s, policy := newService(t, "")
	replica, _ := newService(t, "")
	s.signOut(signedIn("1", "al"))
	later := signedIn("1", "al")
	later.Began = later.Began.Add(time.Second)
	if s.Verify(replica.put(later), policy, time.Now()).Valid {
		t.Error("it is taken")
	}
}

func TestALateRefusalDoesNotEndANewerSignIn(t *testing.T) {
	s, policy := newService(t, "")
	before, again := signedIn("1", "al"), signedIn("1", "al")
	again.Refresh = "newer"
	cookie := s.put(before)
	s.resume(cookie, forCookie, time.Now()).settle(before, func(asked record) record {
		s.put(again)
		return asked.endedAs(refused, time.Now())
	})
	if !s.Verify(cookie, policy, time.Now()).Valid {
		t.Error("it has ended")
	}
}

func TestASaveThatFailsIsTriedAgain(t *testing.T) {
	dir := t.TempDir()
	s, policy := newService(t, dir)
	if err := os.WriteFile(s.folder, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	al := signedIn("1", "al")
	al.Refresh = strings.Repeat("r", maxCookieBytes)
	cookie := s.put(al)
	if err := os.Remove(s.folder); err != nil {
		t.Fatal(err)
	}
	s.Close()
	if s, _ = newService(t, dir); !s.Verify(cookie, policy, time.Now()).Valid {
		t.Error("the sign-in is lost")
	}
}

func TestAnOldAttemptIsRefused(t *testing.T) {
	s, _ := newService(t, "")
	state := seal(s, attempt{Browser: "b", Began: time.Now().Add(-attemptLife - time.Second)}, forState) + retryMark
	request := httptest.NewRequestWithContext(t.Context(), http.MethodGet, string(pages.Callback)+"?code=c&state="+state, nil)
	request.Header.Set("Cookie", "__Host-"+browserCookie+"=b")
	answer := httptest.NewRecorder()
	if s.Serve(answer, request, authn.Source{}, false); !strings.Contains(answer.Body.String(), "took too long") || len(s.people) > 0 {
		t.Errorf("got %s", answer.Body)
	}
}

func TestACookieThatWasForgedWithAShortSecretIsRefused(t *testing.T) {
	service, _ := newService(t, "")
	service.config.GatewaySecret = func() string { return "hunter2" }
	forged := seal(service, record{ID: "a"}, forCookie)
	if _, ok := unseal[record](service, forged, forCookie); ok {
		t.Error("it is taken")
	}
}
