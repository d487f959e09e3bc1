package authn

import (
	"fmt"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn/usertoken"
)

func TestTokensEndInTime(t *testing.T) {
	policyWith := func(more string) *authz.Policy {
		const entry = "keys: [{name: k, hash: '%s', scopes: [operator.write], agent: a, sessions: per-user%s}]"
		file, _ := authz.ParseFile("", fmt.Appendf(nil, entry, authz.HashKey("k"), more))
		policy, _ := authz.NewPolicy(authz.Config{File: file})
		return policy
	}
	lasting, expired := policyWith(""), policyWith(", expires: 2020-01-01")
	secret := func() string { return "a-long-enough-gateway-token" }
	issued, _ := usertoken.Issue(lasting.KeyNamed("k"), "al", time.Hour, secret())
	kept, _ := usertoken.ForBrowser(usertoken.Token{Key: lasting.KeyNamed("k"), User: "al"}, secret())
	const day = 24 * time.Hour
	for i, c := range []struct {
		verify Verifier
		token  string
		policy *authz.Policy
		after  time.Duration
		want   bool
	}{
		{VerifyToken(secret), issued.Token, lasting, 0, true},
		{VerifyToken(secret), issued.Token, lasting, 2 * time.Hour, false},
		{VerifyToken(secret), issued.Token, expired, 0, false},
		{VerifyBrowser(secret), kept, lasting, 29 * day, true},
		{VerifyBrowser(secret), kept, lasting, 31 * day, false},
		{VerifyToken(secret), kept, lasting, 0, false},
	} {
		if got := c.verify(c.token, c.policy, time.Now().Add(c.after)); got.Valid != c.want {
			t.Errorf("row %d: got %+v", i, got)
		}
	}
	_, noSecret := usertoken.Issue(lasting.KeyNamed("k"), "al", time.Hour, "")
	_, tooLate := usertoken.Issue(expired.KeyNamed("k"), "al", time.Hour, secret())
	if noSecret == nil || tooLate == nil {
		t.Errorf("got %v and %v", noSecret, tooLate)
	}
}

func TestAClientCannotChooseItsAddress(t *testing.T) {
	proxies := Proxies{netip.MustParsePrefix("10.0.0.0/8")}
	for _, c := range []struct{ forwarded, real, want string }{
		{"198.51.100.1, 203.0.113.9, 10.0.0.2", "", "203.0.113.9"},
		{"203.0.113.9, 127.0.0.1", "198.51.100.1", "203.0.113.9"},
		{"127.0.0.1", "203.0.113.9", "203.0.113.9"},
	} {
		header := http.Header{"X-Forwarded-For": {c.forwarded}, "X-Real-Ip": {c.real}}
		if from, err := proxies.Locate(&http.Request{RemoteAddr: "127.0.0.1:1", Header: header}); err != nil || from.Addr.String() != c.want {
			t.Errorf("%v: got %s, %v", c, from.Addr, err)
		}
	}
}
