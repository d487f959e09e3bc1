package proxy_test

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"
)

// A failure is an answer of the token endpoint.
type failure struct {
	status int
	code   string
}

// habits are how a provider differs from the plainest one. They follow each provider's source, docs and bug reports.
type habits struct {
	rotates, oneToken bool    // oneToken: a person's new refresh token replaces their others
	dead, removed     failure // for a refresh token that no longer works, and for a person who is gone
	noRevocation      bool
	google            bool   // at which a revocation ends all of a person's tokens
	needsConsent      bool   // for a refresh token
	offline           string // the error for offline_access, which it lists
	refusesGroups     bool   // the scope, which it lists
	noIDToken         bool   // at a refresh
	forgetsToLook     bool   // a refresh passes for a person who is gone
	slash             bool   // ends its issuer
	padding           int    // of a refresh token

	extra                   jwt.MapClaims // in the ID token
	onlyInToken, onlyInInfo string        // the names of claims
	noGroups, unverified    bool
	groupsClaim             string
}

// A provider is an OpenID provider that a test can make lie. make e2e has a real one.
type provider struct {
	*httptest.Server
	habits
	hang    atomic.Pointer[chan struct{}] // until which the token endpoint does not answer
	hanging atomic.Int32

	mu       sync.Mutex
	key      *ecdsa.PrivateKey
	keyID    string
	people   map[string]jwt.MapClaims // by subject
	codes    map[string]url.Values    // what was asked for, and the subject; nil once it is used
	refresh  map[string]string        // subjects
	info     jwt.MapClaims            // what only userinfo says
	fetches  int                      // of its keys
	checks   int                      // refreshes that have passed
	reused   bool                     // a code
	down     bool
	noKeys   bool
	noReturn bool // it gives no refresh token
}

func newProvider(t *testing.T) *provider { return newProviderWith(t, habits{}) }

func newProviderWith(t *testing.T, habit habits) *provider {
	p := &provider{habits: habit, people: map[string]jwt.MapClaims{}, codes: map[string]url.Values{}, refresh: map[string]string{}}
	p.Server = httptest.NewServer(p)
	t.Cleanup(p.Close)
	p.newKey()
	return p
}

func (p *provider) issuer() string {
	if p.slash {
		return p.URL + "/"
	}
	return p.URL
}

func (p *provider) change(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
}

func (p *provider) newKey() {
	p.change(func() { p.key, p.keyID = must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), rand.Text() })
}

func (p *provider) set(subject, email string, groups ...string) {
	p.change(func() {
		p.people[subject] = jwt.MapClaims{"email": email, "email_verified": !p.unverified, "name": subject + " <b>"}
		if !p.noGroups {
			p.people[subject][cmp.Or(p.groupsClaim, "groups")] = append([]string{}, groups...)
		}
	})
}

// claims and sign need the lock.
func (p *provider) claims(subject string) jwt.MapClaims {
	claims := jwt.MapClaims{"iss": p.issuer(), "aud": "client", "sub": subject, "exp": time.Now().Add(time.Hour).Unix()}
	maps.Copy(claims, p.people[subject])
	maps.Copy(claims, p.extra)
	delete(claims, p.onlyInInfo)
	return claims
}

func (p *provider) sign(claims jwt.MapClaims) string {
	token := jwt.NewWithClaims(jwt.SigningMethodES256, claims)
	token.Header["kid"] = p.keyID
	return must(token.SignedString(p.key))
}

// token returns an ID token, with some claims replaced.
func (p *provider) token(subject string, replaced jwt.MapClaims) (token string) {
	p.change(func() {
		claims := p.claims(subject)
		maps.Copy(claims, replaced)
		token = p.sign(claims)
	})
	return token
}

// authorize plays the browser's visit, and returns the callback's path and query.
func (p *provider) authorize(address, subject string) string {
	asked := must(url.Parse(address)).Query()
	asked.Set("subject", subject)
	code := rand.Text()
	p.change(func() { p.codes[code] = asked })
	answer := "?code=" + code
	scope := asked.Get("scope")
	if p.offline == "invalid_scope" && strings.Contains(scope, "offline_access") || p.refusesGroups && strings.Contains(scope, "groups") {
		answer = "?error=invalid_scope"
	}
	return must(url.Parse(asked.Get("redirect_uri"))).Path + answer + "&state=" + url.QueryEscape(asked.Get("state"))
}

func (p *provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if until := p.hang.Load(); until != nil && r.URL.Path == "/token" {
		p.hanging.Add(1)
		<-*until
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	answer := map[string]any{}
	switch {
	case p.down, p.noKeys && r.URL.Path == "/keys":
		w.WriteHeader(http.StatusBadGateway)
	case r.URL.Path == "/.well-known/openid-configuration":
		answer = p.describe()
	case r.URL.Path == "/keys":
		p.fetches++
		point := must(p.key.PublicKey.Bytes())
		encode := base64.RawURLEncoding.EncodeToString
		answer["keys"] = []map[string]string{{"kty": "EC", "crv": "P-256", "kid": p.keyID, "x": encode(point[1:33]), "y": encode(point[33:])}}
	case r.URL.Path == "/userinfo":
		subject := r.Header.Get("Authorization")[len("Bearer providers-access-"):]
		maps.Copy(answer, p.people[subject])
		maps.DeleteFunc(answer, func(name string, _ any) bool { return slices.Contains(strings.Fields(p.onlyInToken), name) })
		answer["sub"] = subject
		maps.Copy(answer, p.info)
	case r.URL.Path == "/revocation" && p.google:
		p.revokeAll(p.refresh[r.FormValue("token")])
	case r.URL.Path == "/revocation":
		delete(p.refresh, r.FormValue("token"))
	default:
		var failed failure
		if answer, failed = p.grant(r); answer == nil {
			w.WriteHeader(failed.status)
			answer = map[string]any{"error": failed.code}
		}
	}
	_ = json.NewEncoder(w).Encode(answer) // the sidecar may have given up
}

func (p *provider) describe() map[string]any {
	answer := map[string]any{"issuer": p.issuer(), "jwks_uri": p.URL + "/keys", "scopes_supported": []string{"groups", "offline_access"}}
	answer["id_token_signing_alg_values_supported"] = []string{"ES256", "HS256", "none"}
	for _, name := range []string{"authorization", "token", "userinfo", "revocation"} {
		answer[name+"_endpoint"] = p.URL + "/" + name
	}
	if p.noRevocation {
		delete(answer, "revocation_endpoint")
	}
	if p.google {
		answer["authorization_endpoint"] = "https://accounts.google.com/o/oauth2/v2/auth" // which no test opens
	}
	return answer
}

func (p *provider) revokeAll(subject string) {
	maps.DeleteFunc(p.refresh, func(_, whose string) bool { return whose == subject })
}

func (p *provider) grant(r *http.Request) (map[string]any, failure) {
	invalidGrant := failure{http.StatusBadRequest, "invalid_grant"}
	code := r.FormValue("code")
	asked, isCode := p.codes[code]
	if isCode {
		p.reused = p.reused || asked == nil
		p.codes[code] = nil
	}
	subject := p.refresh[r.FormValue("refresh_token")]
	if asked.Get("code_challenge_method") == "S256" && asked.Get("code_challenge") == oauth2.S256ChallengeFromVerifier(r.FormValue("code_verifier")) {
		subject = asked.Get("subject")
	}
	switch _, secret, _ := r.BasicAuth(); {
	case secret != "client-secret" || subject == "":
		return nil, cmp.Or(p.dead, invalidGrant)
	case p.people[subject] == nil && !p.forgetsToLook:
		return nil, cmp.Or(p.removed, invalidGrant)
	case p.offline == "not_allowed" && strings.Contains(asked.Get("scope"), "offline_access"):
		return nil, failure{http.StatusBadRequest, p.offline}
	}
	claims := p.claims(subject)
	switch claims["nonce"] {
	case nil:
		claims["nonce"] = asked.Get("nonce")
	case false:
		delete(claims, "nonce")
	}
	answer := map[string]any{"token_type": "Bearer", "access_token": "providers-access-" + subject}
	if isCode || !p.noIDToken {
		answer["id_token"] = p.sign(claims)
	}
	if !isCode {
		p.checks++
	}
	if !isCode && !p.rotates || p.noReturn || p.needsConsent && asked.Get("prompt") != "consent" {
		return answer, failure{}
	}
	delete(p.refresh, r.FormValue("refresh_token"))
	if p.oneToken {
		p.revokeAll(subject)
	}
	refresh := "providers-refresh-" + rand.Text() + strings.Repeat("x", p.padding)
	p.refresh[refresh] = subject
	answer["refresh_token"] = refresh
	return answer, failure{}
}
