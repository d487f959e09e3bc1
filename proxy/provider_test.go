package proxy_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/oauth2"
)

// A provider is an OpenID provider that a test can make lie. make e2e has a real one.
type provider struct {
	*httptest.Server

	mu       sync.Mutex
	key      *ecdsa.PrivateKey
	keyID    string
	people   map[string]jwt.MapClaims // by subject
	codes    map[string]url.Values    // what was asked for, and the subject
	refresh  map[string]string        // subjects
	info     jwt.MapClaims            // what only userinfo says
	fetches  int                      // of its keys
	down     bool
	noReturn bool // it gives no refresh token
}

func newProvider(t *testing.T) *provider {
	p := &provider{people: map[string]jwt.MapClaims{}, codes: map[string]url.Values{}, refresh: map[string]string{}}
	p.Server = httptest.NewServer(p)
	t.Cleanup(p.Close)
	p.newKey()
	return p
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
		p.people[subject] = jwt.MapClaims{"email": email, "email_verified": true, "name": subject + " <b>", "groups": append([]string{}, groups...)}
	})
}

// claims and sign need the lock.
func (p *provider) claims(subject string) jwt.MapClaims {
	claims := jwt.MapClaims{"iss": p.URL, "aud": "client", "sub": subject, "exp": time.Now().Add(time.Hour).Unix()}
	maps.Copy(claims, p.people[subject])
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
	return must(url.Parse(asked.Get("redirect_uri"))).Path + "?code=" + code + "&state=" + url.QueryEscape(asked.Get("state"))
}

func (p *provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	defer p.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	answer := map[string]any{}
	switch {
	case p.down:
		w.WriteHeader(http.StatusBadGateway)
	case r.URL.Path == "/.well-known/openid-configuration":
		answer = map[string]any{"issuer": p.URL, "jwks_uri": p.URL + "/keys", "id_token_signing_alg_values_supported": []string{"ES256", "HS256", "none"}}
		for _, name := range []string{"authorization", "token", "userinfo", "revocation"} {
			answer[name+"_endpoint"] = p.URL + "/" + name
		}
	case r.URL.Path == "/keys":
		p.fetches++
		point := must(p.key.PublicKey.Bytes())
		encode := base64.RawURLEncoding.EncodeToString
		answer["keys"] = []map[string]string{{"kty": "EC", "crv": "P-256", "kid": p.keyID, "x": encode(point[1:33]), "y": encode(point[33:])}}
	case r.URL.Path == "/userinfo":
		answer["sub"] = r.Header.Get("Authorization")[len("Bearer providers-access-"):]
		maps.Copy(answer, p.info)
	case r.URL.Path == "/revocation":
		delete(p.refresh, r.FormValue("token"))
	default:
		answer = p.grant(r)
		if answer["error"] != nil {
			w.WriteHeader(http.StatusBadRequest)
		}
	}
	_ = json.NewEncoder(w).Encode(answer) // the sidecar may have given up
}

func (p *provider) grant(r *http.Request) map[string]any {
	asked := p.codes[r.FormValue("code")]
	delete(p.codes, r.FormValue("code"))
	subject := p.refresh[r.FormValue("refresh_token")]
	if asked.Get("code_challenge_method") == "S256" && asked.Get("code_challenge") == oauth2.S256ChallengeFromVerifier(r.FormValue("code_verifier")) {
		subject = asked.Get("subject")
	}
	if _, secret, _ := r.BasicAuth(); secret != "client-secret" || p.people[subject] == nil {
		return map[string]any{"error": "invalid_grant"}
	}
	claims := p.claims(subject)
	switch claims["nonce"] {
	case nil:
		claims["nonce"] = asked.Get("nonce")
	case false:
		delete(claims, "nonce")
	}
	answer := map[string]any{"token_type": "Bearer", "access_token": "providers-access-" + subject, "id_token": p.sign(claims)}
	if asked != nil && !p.noReturn {
		refresh := "providers-refresh-" + rand.Text()
		p.refresh[refresh] = subject
		answer["refresh_token"] = refresh
	}
	return answer
}
