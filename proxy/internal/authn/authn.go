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
	"methodgate/internal/usertoken"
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
	User  User
}

// A User is one of a per-user key's. The zero value is none.
type User struct {
	Name  string
	Until time.Time // the end of the user's token; zero if the key's holder has named the user
}

// Identify finds the key, or the user's token, among the secrets that a client has sent.
func (a *Authority) Identify(secrets []string, gatewaySecret string) Credential {
	policy := a.Policy()
	now := time.Now()
	var found Credential
	for _, secret := range secrets {
		if key := policy.Key(authz.HashKey(secret)); key != nil {
			found = Credential{Key: key, Valid: !key.Expired(now)}
		} else if token, ok := usertoken.Verify(secret, gatewaySecret, policy); ok {
			valid := now.Before(token.Expires) && !token.Key.Expired(now)
			found = Credential{Key: token.Key, Valid: valid, User: User{Name: token.User, Until: token.Expires}}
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
	Who  authz.Principal
	User User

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
// longer there as it was: a connection cannot change its role, scopes, agent or sessions.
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
	caller.Who.Key = key
	caller.Expires = key.Expires
	if until := login.User.Until; !until.IsZero() && !key.Expired(until) {
		caller.Expires = until
	}
	if !caller.Expires.IsZero() && !time.Now().Before(caller.Expires) {
		return nil, ErrExpired
	}
	caller.limiter = a.limiter(key)
	if key.Personal() {
		caller.Confinement = confine.ForPerson(key.Agent, confine.NewPerson(key.Device, login.User.Name))
	} else if key.Agent != "" {
		caller.Confinement = confine.New(key.Agent, key.Device, policy.HasPeople(key.Agent))
	}
	return caller, nil
}

// sameIdentity reports whether two versions of a key are the same client at the gateway.
func sameIdentity(a, b *authz.Key) bool {
	return a.Role == b.Role && a.Scopes == b.Scopes && a.Agent == b.Agent && a.Sessions == b.Sessions && a.Device == b.Device
}

// Renew is Admit for a caller under an earlier policy.
func (a *Authority) Renew(caller *Caller) (*Caller, error) { return a.Admit(caller.Login) }

// NeedsUser reports whether the caller holds a per-user key, and has named no user yet.
func (c *Caller) NeedsUser() bool { return c.Who.Key.Sessions == authz.PerUser && c.User.Name == "" }

// As returns the holder of a per-user key as one of its users.
func (c *Caller) As(user string) *Caller {
	named := *c
	named.User = User{Name: user}
	named.Confinement = confine.ForPerson(c.Who.Key.Agent, confine.NewPerson(c.Who.Key.Device, user))
	return &named
}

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
