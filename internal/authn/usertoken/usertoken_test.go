package usertoken

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"methodgate/authz"
)

func policyOf(tb testing.TB, secret, more string) *authz.Policy {
	file, err := authz.ParseFile("p", fmt.Appendf(nil, "keys: [{name: k, hash: '%s', scopes: [operator.write], agent: a, %s}]", authz.HashKey(secret), more))
	if err != nil {
		tb.Fatal(err)
	}
	policy, _ := authz.NewPolicy(authz.Config{File: file})
	return policy
}

const perUser = "sessions: per-user"

func TestOnlyItsOwnKeyAndGatewayTakeAToken(t *testing.T) {
	policy := policyOf(t, "one", perUser)
	user := strings.Repeat("\x01", 254) + "é" // the longest that JSON can make of a name
	issued, err := Issue(policy.KeyNamed("k"), user, time.Minute, "a-long-enough-gateway-token")
	if token, ok := Verify(issued.Token, "a-long-enough-gateway-token", policy); err != nil || !ok || token.User != user || !token.Expires.Equal(issued.ExpiresAt) {
		t.Fatalf("got %+v, %v", token, err)
	}
	key := policy.KeyNamed("k")
	signing, _ := signingKey("a-long-enough-gateway-token", key, forUsers)
	sign := func(method jwt.SigningMethod, with any, claims jwt.MapClaims) string {
		text, _ := jwt.NewWithClaims(method, claims).SignedString(with)
		return prefix + text
	}
	whole := jwt.MapClaims{"iss": "k", "sub": "al", "exp": 1 << 40}
	parts := strings.Split(issued.Token, ".")
	for why, text := range map[string]string{
		"the policy file alone": sign(jwt.SigningMethodHS256, key.Hash[:], whole),
		"no signature":          sign(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType, whole),
		"another algorithm":     sign(jwt.SigningMethodHS512, signing, whole),
		"no expiry":             sign(jwt.SigningMethodHS256, signing, jwt.MapClaims{"iss": "k", "sub": "al"}),
		"no user":               sign(jwt.SigningMethodHS256, signing, jwt.MapClaims{"iss": "k", "exp": 1 << 40}),
		"another user":          parts[0] + "." + base64.RawURLEncoding.EncodeToString([]byte(`{"iss":"k","sub":"bo","exp":9999999999}`)) + "." + parts[2],
		"a line break":          issued.Token + "\n",
	} {
		if _, ok := Verify(text, "a-long-enough-gateway-token", policy); ok {
			t.Errorf("a token with %s passes", why)
		}
	}
	for secret, other := range map[string]*authz.Policy{"a-long-enough-gateway-token": policyOf(t, "rotated", perUser), "another-long-enough-token": policy, "": policy} {
		if _, ok := Verify(issued.Token, secret, other); ok {
			t.Errorf("it passes with the gateway's token %q", secret)
		}
	}
	if _, ok := Verify(issued.Token, "a-long-enough-gateway-token", policyOf(t, "one", "sessions: private")); ok {
		t.Error("it passes for a key that is no longer per-user")
	}
}

func TestIssue(t *testing.T) {
	soon := time.Now().Add(time.Hour).Truncate(time.Second)
	key := policyOf(t, "one", perUser+", expires: "+soon.Format(time.RFC3339)).KeyNamed("k")
	if issued, err := Issue(key, "al", MaxLife, "a-long-enough-gateway-token"); err != nil || !issued.ExpiresAt.Equal(soon) {
		t.Errorf("a token outlives its key: %v, %v", issued.ExpiresAt, err)
	}
	for user, life := range map[string]time.Duration{"": time.Hour, strings.Repeat("x", 257): time.Hour, "\xff": time.Hour, "a": 0, "b": MaxLife + time.Second} {
		if _, err := Issue(key, user, life, "a-long-enough-gateway-token"); err == nil {
			t.Errorf("%q got a token for %s", user, life)
		}
	}
}

// FuzzVerify checks that nothing but the text that was issued passes.
func FuzzVerify(f *testing.F) {
	policy := policyOf(f, "one", perUser)
	signing, _ := signingKey("a-long-enough-gateway-token", policy.KeyNamed("k"), forUsers)
	valid, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims{"iss": "k", "sub": "al", "exp": 1 << 40}).SignedString(signing)
	for _, seed := range []string{prefix + valid, prefix + valid + "=", prefix + "..", valid} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, ok := Verify(text, "a-long-enough-gateway-token", policy); ok != (text == prefix+valid) {
			t.Errorf("%q passes: %v", text, ok)
		}
	})
}
