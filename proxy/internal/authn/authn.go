// Package authn answers who a client is: its address behind proxies, the key that
// it holds, and the caller that follows. The socket and HTTP both ask here.
package authn

import (
	"errors"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/proxy/internal/report"
)

// An Authority holds the policy in force. It is safe for concurrent use.
type Authority struct {
	policy   atomic.Pointer[authz.Policy]
	open     *authz.Policy // with no limits; nil except in observe mode
	failures failures

	mu       sync.Mutex
	limiters map[string]*limiter // by key name, which a rotation keeps
}

// New returns an authority that enforces a policy.
func New(policy *authz.Policy) *Authority {
	authority := &Authority{limiters: map[string]*limiter{}}
	authority.policy.Store(policy)
	return authority
}

// Policy returns the policy in force.
func (a *Authority) Policy() *authz.Policy { return a.policy.Load() }

// SetPolicy puts a policy in force. Earlier callers need [Authority.Renew].
func (a *Authority) SetPolicy(policy *authz.Policy) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.policy.Store(policy)
	kept := map[string]bool{}
	for key := range policy.Keys() {
		kept[key.Name] = true
	}
	maps.DeleteFunc(a.limiters, func(name string, _ *limiter) bool { return !kept[name] })
}

// A Credential is what a client has shown.
type Credential struct {
	Key   *authz.Key // nil if it is none of the policy's; an expired one is here, for the record
	Valid bool
}

// Identify finds the key among the secrets that a client has sent.
func (a *Authority) Identify(secrets []string) Credential {
	policy := a.Policy()
	var found Credential
	for _, secret := range secrets {
		if key := policy.Key(authz.HashKey(secret)); key != nil {
			found = Credential{Key: key, Valid: !key.Expired(time.Now())}
		}
		if found.Valid {
			break
		}
	}
	return found
}

// Why a key no longer makes a caller.
var (
	ErrRevoked = errors.New("unauthorized: the key was revoked or changed")
	ErrExpired = errors.New("unauthorized: the key has expired")
)

// A Login is what signing in has settled about a client. No policy changes it.
type Login struct {
	Who authz.Principal

	// What hello-ok says beyond role and scopes: see [authz.Policy.LeaveToGateway].
	Unlisted      []string
	HeldAtGateway authz.Scopes
}

// A Caller is a client under one policy. It never changes.
type Caller struct {
	Login
	Policy      *authz.Policy
	Scopes      authz.Scopes         // as enforced
	Confinement *confine.Confinement // nil unless its key is bound to an agent
	Expires     time.Time            // zero if never

	limiter *limiter // nil if there is no rate
}

// Admit puts a login under the policy in force. It fails if the login's key is no
// longer there as it was: a connection cannot change its role, scopes or agent.
func (a *Authority) Admit(login Login) (*Caller, error) {
	policy := a.Policy()
	caller := &Caller{
		Login:  login,
		Policy: policy.LeaveToGateway(login.Unlisted, login.HeldAtGateway),
		Scopes: a.Enforced(policy).Narrow(login.Who.Scopes),
	}
	if login.Who.Key == nil {
		return caller, nil
	}
	key := policy.Key(login.Who.Key.Hash)
	if key == nil || !sameIdentity(key, login.Who.Key) {
		return nil, ErrRevoked
	}
	if key.Expired(time.Now()) {
		return nil, ErrExpired
	}
	caller.Who.Key = key
	caller.Expires = key.Expires
	caller.limiter = a.limiter(key)
	if key.Agent != "" {
		caller.Confinement = confine.New(key.Agent, key.Device)
	}
	return caller, nil
}

// sameIdentity reports whether two versions of a key are the same client at the gateway.
func sameIdentity(a, b *authz.Key) bool {
	return a.Role == b.Role && a.Scopes == b.Scopes && a.Agent == b.Agent && a.Device == b.Device
}

// Renew is Admit for a caller under an earlier policy.
func (a *Authority) Renew(caller *Caller) (*Caller, error) { return a.Admit(caller.Login) }

// Decide says whether the caller may call a method.
func (c *Caller) Decide(method []byte) authz.Decision { return c.Policy.Decide(c.Who, method) }

// Throttle takes one request from the key's rate, or returns how long it is until
// there is one.
func (c *Caller) Throttle() time.Duration {
	if c.limiter == nil {
		return 0
	}
	return take(c.limiter.bucket, time.Now())
}

// ReasonFor returns what to record for an error of [Authority.Admit], or "" for any other.
func ReasonFor(err error) authz.Reason {
	switch {
	case errors.Is(err, ErrRevoked):
		return report.Revoked
	case errors.Is(err, ErrExpired):
		return report.Expired
	}
	return ""
}
