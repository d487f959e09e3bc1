package proxy

import (
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"methodgate/authz"
)

// A keyLimiter holds all of a key's connections to its rate.
type keyLimiter struct {
	rate   authz.Rate
	bucket *rate.Limiter
}

func newBucket(r authz.Rate) *rate.Limiter {
	return rate.NewLimiter(rate.Limit(float64(r.Requests)/r.Per.Seconds()), r.Requests)
}

// limiter returns the key's limiter, or nil. A reload refills the bucket only
// if it changes the rate. The caller holds p.mu.
func (p *Proxy) limiter(key *authz.Key) *keyLimiter {
	if key.Rate.Requests == 0 {
		return nil
	}
	l := p.limiters[key.Hash]
	if l == nil || l.rate != key.Rate {
		l = &keyLimiter{key.Rate, newBucket(key.Rate)}
		p.limiters[key.Hash] = l
	}
	return l
}

// take spends one request, or returns how long it is until there is one.
func (l *keyLimiter) take() time.Duration {
	if l == nil {
		return 0
	}
	return take(l.bucket, time.Now())
}

func take(bucket *rate.Limiter, now time.Time) time.Duration {
	if bucket.AllowN(now, 1) {
		return 0
	}
	seconds := (1 - bucket.TokensAt(now)) / float64(bucket.Limit())
	return max(time.Duration(seconds*float64(time.Second)), time.Millisecond)
}

const (
	failuresPerMinute = 10
	maxFailingClients = 4096
)

// attempts counts wrong keys by client address.
type attempts struct {
	mu      sync.Mutex
	buckets map[netip.Prefix]*rate.Limiter
}

// fail records a wrong key. Past the limit, it returns how long to wait.
func (a *attempts) fail(addr netip.Addr, now time.Time) time.Duration {
	// One IPv6 client commonly has a whole /64 to choose from.
	client := netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked()
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.buckets[client] == nil {
		if a.buckets == nil || len(a.buckets) >= maxFailingClients {
			a.buckets = map[netip.Prefix]*rate.Limiter{} // forgetting is safe: a key cannot be guessed
		}
		a.buckets[client] = newBucket(authz.Rate{Requests: failuresPerMinute, Per: time.Minute})
	}
	return take(a.buckets[client], now)
}
