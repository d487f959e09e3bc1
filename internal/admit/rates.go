package admit

import (
	"maps"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/confine/people"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/usage/quota"
)

const (
	maxRatedUsers     = 10_000 // of one key; the one who was seen longest ago starts afresh
	maxFailingClients = 4096   // forgetting one is safe: a key cannot be guessed
	failuresPerMinute = 10
)

// A bucket holds a caller to a rate. The zero value has no limit.
type bucket struct {
	rate   quota.Rate
	tokens *rate.Limiter
}

// setRate keeps what is left in the bucket, so that nobody gets more by a reload, or by changing between two rules.
func (b *bucket) setRate(r quota.Rate) {
	if r == b.rate {
		return
	}
	b.rate = r
	limit := rate.Limit(float64(r.Requests) / r.Per.Seconds())
	switch {
	case r.Requests == 0:
		b.tokens = nil
	case b.tokens == nil:
		b.tokens = rate.NewLimiter(limit, r.Requests)
	default:
		b.tokens.SetLimit(limit)
		b.tokens.SetBurst(r.Requests)
	}
}

// wait returns how long it is until the bucket has a request to give.
func (b *bucket) wait(now time.Time) time.Duration {
	if b.tokens == nil {
		return 0
	}
	missing := 1 - b.tokens.TokensAt(now)
	if missing <= 0 {
		return 0
	}
	return max(time.Duration(missing/float64(b.tokens.Limit())*float64(time.Second)), time.Millisecond)
}

func (b *bucket) take(now time.Time) {
	if b.tokens != nil {
		b.tokens.AllowN(now, 1)
	}
}

// buckets keeps the most recently used.
type buckets[K comparable] struct{ recent *simplelru.LRU[K, *bucket] }

func newBuckets[K comparable](size int) buckets[K] {
	recent, _ := simplelru.NewLRU[K, *bucket](size, nil) // it fails only for a size below 1
	return buckets[K]{recent: recent}
}

func (b buckets[K]) get(name K, r quota.Rate) *bucket {
	found, ok := b.recent.Get(name)
	if !ok {
		found = &bucket{}
		b.recent.Add(name, found)
	}
	found.setRate(r)
	return found
}

// rates holds keys, their users, and clients with wrong keys to their rates. It is safe for concurrent use.
type rates struct {
	mu       sync.Mutex
	keys     map[string]*keyRates // by name, which a rotation keeps
	failures buckets[netip.Prefix]
}

type keyRates struct {
	all   bucket
	users buckets[people.Person]
}

func newRates() *rates {
	return &rates{keys: map[string]*keyRates{}, failures: newBuckets[netip.Prefix](maxFailingClients)}
}

// take gives the caller one request from their own rate and their key's, or from neither. So
// a user's own excess costs the key nothing, and the key's costs the user nothing.
func (r *rates) take(caller *authn.Caller) *refusal.Refusal {
	key := caller.Who.Key
	if key == nil || key.Rate.Requests == 0 && caller.Limits.Rate.Requests == 0 {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	ofKey := r.keys[key.Name]
	if ofKey == nil {
		ofKey = &keyRates{users: newBuckets[people.Person](maxRatedUsers)}
		r.keys[key.Name] = ofKey
	}
	ofKey.all.setRate(key.Rate)
	own := &bucket{}
	if caller.Limits.Rate.Requests > 0 {
		own = ofKey.users.get(caller.Person, caller.Limits.Rate)
	}
	now := time.Now()
	if wait := own.wait(now); wait > 0 {
		return refusal.Throttle(report.RateLimited, "rate limit exceeded for this user", wait).By("key user_rate")
	}
	if wait := ofKey.all.wait(now); wait > 0 {
		return refusal.Throttle(report.RateLimited, "rate limit exceeded for this key", wait).By("key rate")
	}
	own.take(now)
	ofKey.all.take(now)
	return nil
}

// Forget drops what the gate keeps of the keys that a new policy lacks.
func (g *Gate) Forget(policy *authz.Policy) {
	g.rates.mu.Lock()
	defer g.rates.mu.Unlock()
	maps.DeleteFunc(g.rates.keys, func(name string, _ *keyRates) bool { return policy.KeyNamed(name) == nil })
}

func (r *rates) failuresLocked(client netip.Addr) *bucket {
	return r.failures.get(authn.Network(client), quota.Rate{Requests: failuresPerMinute, Per: time.Minute})
}

// Screen takes a credential that could be a guess for a wrong one, if its client has sent too many of those. The gateway does the same.
func (g *Gate) Screen(client netip.Addr, shown authn.Credential) authn.Credential {
	if !shown.Guessable {
		return shown
	}
	g.rates.mu.Lock()
	defer g.rates.mu.Unlock()
	if g.rates.failuresLocked(client).wait(time.Now()) > 0 {
		return authn.Credential{}
	}
	return shown
}

// WrongKey counts a credential that has failed, and refuses a client that has sent too many. Only
// failures are counted and limited, so a valid key gets in, unless it is one that [Gate.Screen] holds back.
func (g *Gate) WrongKey(client netip.Addr) *refusal.Refusal {
	g.config.Report.WrongCredentials.Add(1)
	g.rates.mu.Lock()
	defer g.rates.mu.Unlock()
	failures := g.rates.failuresLocked(client)
	now := time.Now()
	if wait := failures.wait(now); wait > 0 {
		return refusal.Throttle(report.RateLimited, "too many wrong keys have come from this address", wait)
	}
	failures.take(now)
	return nil
}
