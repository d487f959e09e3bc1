// Package sso lets people in with their account at an OpenID provider. A sign-in is one more
// credential: it makes a person a user of the first key whose sign_in matches them.
//
// Each replica has a store of its own (store.go), and asks the provider again from time to time (session.go). A cookie
// or a token names a record in the store. It also has a sealed copy, with which another replica can go on (record.go).
package sso

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/authn/openid"
	"methodgate/internal/authn/pages"
	"methodgate/internal/report"
	"methodgate/internal/report/health"
)

// Config is what a [Service] needs.
type Config struct {
	Provider *openid.Provider
	Site     pages.Site
	Recheck  time.Duration
	StateDir string // if empty, sign-ins are kept only in memory

	GatewaySecret func() string
	Report        *report.Reporter
}

// A Service is safe for concurrent use.
type Service struct {
	config Config
	folder string
	auth   *authn.Authority
	forgot time.Time // as for a person, if the whole store could not be read

	ctx      context.Context // of the jobs
	cancel   context.CancelFunc
	jobs     sync.WaitGroup
	keysDown atomic.Bool // the last bearer could not be checked

	mu     sync.Mutex // the authority takes it under its own lock, so it is never held through a call of that
	people map[string]*person
	closed bool
}

// New reads the store. The service needs [Service.Serves] before it is used, and [Service.Close] after.
func New(config Config) *Service {
	service := &Service{config: config, people: map[string]*person{}}
	if config.StateDir != "" {
		service.folder = filepath.Join(config.StateDir, storeFolder)
	}
	service.load()
	service.ctx, service.cancel = context.WithCancel(context.Background())
	return service
}

// Serves sets the authority that uses the service's verifier.
func (s *Service) Serves(auth *authn.Authority) { s.auth = auth }

// Verify is the [authn.Verifier] of a sign-in's cookie, of a token from the account page, and of the provider's own.
func (s *Service) Verify(secret string, policy *authz.Policy, now time.Time) authn.Credential {
	if s.config.Provider.Issued(secret) {
		return s.verifyBearer(secret, policy, now)
	}
	use := forCookie
	sealed, isToken := strings.CutPrefix(secret, tokenPrefix)
	if isToken {
		use = forToken
	}
	found := s.resume(sealed, use, now)
	if found == nil {
		return authn.Credential{}
	}
	user, err := found.User()
	if err == nil && !now.Before(user.Until) && found.snapshot().Refresh != "" {
		err = authn.ErrProviderDown
	}
	if err != nil {
		return authn.Credential{FromProvider: true, Fault: err}
	}
	credential := credentialOf(user, policy, now)
	credential.InBrowser = !isToken
	return credential
}

func (s *Service) verifyBearer(token string, policy *authz.Policy, now time.Time) authn.Credential {
	identity, expires, err := s.config.Provider.VerifyBearer(token)
	if errors.Is(err, openid.ErrRefused) {
		return authn.Credential{FromProvider: true}
	}
	// A token that passes with keys that were fetched before says nothing of any other outage.
	if wasDown := s.keysDown.Swap(err != nil); wasDown || err != nil {
		s.config.Report.Health.Set(health.ProviderDown, err)
	}
	if err != nil {
		return authn.Credential{FromProvider: true, Fault: authn.ErrProviderDown}
	}
	return credentialOf(userOf(identity, expires, nil), policy, now)
}

// Token returns a token for the sign-in of a cookie that is valid.
func (s *Service) Token(cookie string) string {
	carried, _ := unseal[record](s, cookie, forCookie)
	return tokenPrefix + s.sealWithin(maxTokenBytes, s.latest(carried), forToken)
}

func credentialOf(user authn.User, policy *authz.Policy, now time.Time) authn.Credential {
	key := policy.KeyFor(user.ForRules(), now)
	return authn.Credential{Key: key, Valid: key != nil && now.Before(user.Until), User: user, FromProvider: true}
}

// userOf names a person by their address, if the provider vouches for it. Who they are never depends on that.
func userOf(identity openid.Identity, until time.Time, renewed authn.SignIn) authn.User {
	id := idOf(identity)
	name := cmp.Or(identity.Email, "sub:"+digest(id)[:16])
	return authn.User{
		Name:       name,
		Until:      until,
		ID:         id,
		Shown:      cmp.Or(identity.Name, name),
		Groups:     identity.Groups,
		MoreGroups: identity.MoreGroups,
		SignIn:     renewed,
	}
}

// fromOwnPage reports whether a request comes from one of our own pages, or from no page at all. A
// browser sends our cookie with those of other origins on the same site too.
func (s *Service) fromOwnPage(r *http.Request) bool {
	origin := r.Header.Get("Origin")
	if r.Method != http.MethodGet && r.Method != http.MethodHead || r.Header.Get("Upgrade") != "" {
		return origin == s.config.Site.Origin
	}
	site := r.Header.Get("Sec-Fetch-Site")
	return (origin == "" || origin == s.config.Site.Origin) && (site == "" || site == "same-origin" || site == "none")
}
