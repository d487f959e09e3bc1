// Package sso lets people in with their account at an OpenID provider. A sign-in is one more
// credential: it makes a person a user of the first key whose sign_in matches them.
//
// Replicas share no store. So all that a sign-in needs, with the provider's refresh token, is
// sealed into the browser's cookie (seal.go). Each replica asks the provider again from time to
// time (session.go), and puts what it learns into the next answer to that browser.
package sso

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/authn/openid"
	"methodgate/internal/report"
	"methodgate/internal/usage/store"
)

// Config is what a [Service] needs.
type Config struct {
	Provider *openid.Provider
	Public   *url.URL // the origin that browsers use
	UIPath   string   // the path of the Control UI
	Recheck  time.Duration

	GatewaySecret  func() string
	BudgetStatuses func(*authn.Caller) []store.BudgetStatus
	Report         *report.Reporter
}

// A Service is safe for concurrent use.
type Service struct {
	config Config
	auth   *authn.Authority

	mu       sync.Mutex
	sessions *simplelru.LRU[string, *session] // by id
}

// maxSessions bounds the sign-ins that a replica remembers, at about 2 KiB each. One that it has
// forgotten goes on from its cookie.
const maxSessions = 20_000

// New returns a service, which needs [Service.Serves] before it is used.
func New(config Config) *Service {
	sessions, _ := simplelru.NewLRU[string, *session](maxSessions, nil) // it fails only for a size below 1
	return &Service{config: config, sessions: sessions}
}

// Serves sets the authority that uses the service's verifier.
func (s *Service) Serves(auth *authn.Authority) { s.auth = auth }

// Verify is the [authn.Verifier] of a sign-in's cookie, of a token from the account page, and of the provider's own.
func (s *Service) Verify(secret string, policy *authz.Policy, now time.Time) authn.Credential {
	if s.config.Provider.Issued(secret) {
		identity, expires, err := s.config.Provider.VerifyBearer(secret)
		if err != nil {
			return authn.Credential{FromProvider: true}
		}
		return credentialOf(fixed{identity: identity, until: expires}, policy, now)
	}
	use := forCookie
	if strings.HasPrefix(secret, tokenPrefix) {
		use = forToken
	}
	found := s.resume(strings.TrimPrefix(secret, tokenPrefix), use, now)
	if found == nil {
		return authn.Credential{}
	}
	credential := credentialOf(found, policy, now)
	credential.InBrowser = use == forCookie
	return credential
}

func credentialOf(signedIn authn.SignIn, policy *authz.Policy, now time.Time) authn.Credential {
	user, err := signedIn.User()
	if err != nil {
		return authn.Credential{FromProvider: true}
	}
	key := policy.KeyFor(user.ForRules(), now)
	return authn.Credential{Key: key, Valid: key != nil && now.Before(user.Until), User: user, FromProvider: true}
}

// A fixed is a sign-in with no refresh token, whose claims therefore never change.
type fixed struct {
	identity openid.Identity
	until    time.Time
}

func (f fixed) User() (authn.User, error) { return userOf(f.identity, f.until, nil), nil }

// userOf names a person by their address, if the provider vouches for it. Who they are never depends on that.
func userOf(identity openid.Identity, until time.Time, renewed authn.SignIn) authn.User {
	// No name that a key's holder gives can be this, since those are UTF-8.
	id := "\xff" + identity.Issuer + "\x00" + identity.Subject
	sum := sha256.Sum256([]byte(id))
	name := cmp.Or(identity.Email, "sub:"+hex.EncodeToString(sum[:8]))
	return authn.User{Name: name, Until: until, ID: id, Shown: cmp.Or(identity.Name, name), Groups: identity.Groups, SignIn: renewed}
}

func (s *Service) origin() string { return s.config.Public.Scheme + "://" + s.config.Public.Host }

// fromOwnPage reports whether a request comes from one of our own pages, or from no page at all. A
// browser sends our cookie with those of other origins on the same site too.
func (s *Service) fromOwnPage(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	if r.Method != http.MethodGet && r.Method != http.MethodHead || r.Header.Get("Upgrade") != "" {
		return origin == s.origin()
	}
	site := r.Header.Get("Sec-Fetch-Site")
	return (origin == "" || origin == s.origin()) && (site == "" || site == "same-origin" || site == "none")
}
