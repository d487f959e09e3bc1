// Package authn answers who a client is: its address behind proxies, the key
// that it holds, and the grant that follows. The socket and HTTP both ask here.
package authn

import (
	"errors"
	"maps"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/authz"
)

// An Authority holds the policy in force. It is safe for concurrent use.
type Authority struct {
	Keys    bool           // only the policy's keys get in
	Proxies []netip.Prefix // the peers, besides loopback, that may speak for others

	policy   atomic.Pointer[authz.Policy]
	failures failures

	mu       sync.Mutex
	limiters map[string]*limiter // by key name, which a rotation keeps
}

// Policy returns the policy in force.
func (a *Authority) Policy() *authz.Policy { return a.policy.Load() }

// SetPolicy puts a policy in force. Earlier grants need [Authority.Renew].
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

// Key returns the key among secrets, and whether it is valid. An expired one is
// returned too, for the record.
func (a *Authority) Key(secrets []string) (key *authz.Key, valid bool) {
	policy, now := a.Policy(), time.Now()
	for i := 0; a.Keys && !valid && i < len(secrets); i++ {
		if k := policy.Key(authz.HashKey(secrets[i])); k != nil {
			key, valid = k, !k.Expired(now)
		}
	}
	return key, valid
}

// Why a key has no grant.
var (
	ErrRevoked = errors.New("unauthorized: the key was revoked or changed")
	ErrExpired = errors.New("unauthorized: the key has expired")
)

// A Grant is what a client may do under one policy. It never changes.
type Grant struct {
	Policy *authz.Policy
	Who    authz.Principal

	gateway Gateway
	limiter *limiter // nil if there is no rate
}

// A Gateway is what hello-ok says beyond role and scopes: see [authz.Policy.LeaveToGateway].
type Gateway struct {
	Unlisted []string
	Held     authz.Scopes
}

// Grant binds who to the policy in force. It fails if who's key is no longer
// there as it was: a connection cannot change its role, scopes or agent.
func (a *Authority) Grant(who authz.Principal, gateway Gateway) (*Grant, error) {
	g := &Grant{Policy: a.Policy().LeaveToGateway(gateway.Unlisted, gateway.Held), Who: who, gateway: gateway}
	if was := who.Key; was != nil {
		key := g.Policy.Key(was.Hash)
		if key == nil || key.Role != was.Role || key.Scopes != was.Scopes || key.Agent != was.Agent || key.Device != was.Device {
			return nil, ErrRevoked
		}
		if key.Expired(time.Now()) {
			return nil, ErrExpired
		}
		g.Who.Key, g.limiter = key, a.limiter(key)
	}
	return g, nil
}

// Renew is Grant for a client that has one from an earlier policy.
func (a *Authority) Renew(g *Grant) (*Grant, error) { return a.Grant(g.Who, g.gateway) }

// Decide says whether the client may call a method.
func (g *Grant) Decide(method []byte) authz.Decision { return g.Policy.Decide(g.Who, method) }

// Spend takes one request from the key's rate, or returns how long it is until
// there is one.
func (g *Grant) Spend() time.Duration {
	if g.limiter == nil {
		return 0
	}
	return take(g.limiter.bucket, time.Now())
}

// DecideRoute is Decide for an HTTP route that stands for a method. A profile
// that does not name the method leaves the route to any reader.
func (g *Grant) DecideRoute(method string) authz.Decision {
	d := g.Decide([]byte(method))
	if d.Reason == authz.UnknownMethod && g.Policy.Narrow(g.Who.Scopes).Implied()&authz.Read != 0 {
		return authz.Decision{Allow: true, Reason: authz.Allowed, Rule: "Control UI routes"}
	}
	return d
}

// Denies returns the owner's deny rule for a method, as a decision, if there is one.
// That is all that binds an HTTP request whose credential only the gateway can judge.
func (a *Authority) Denies(method string) (authz.Decision, bool) {
	policy, who := a.Policy(), authz.Principal{Role: authz.Operator}
	if !policy.Admits(who.Role) {
		who.Role = authz.Node
	}
	d := policy.Decide(who, []byte(method))
	return d, method != "" && d.Reason == authz.Denied
}
