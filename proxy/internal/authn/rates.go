package authn

import (
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"methodgate/authz"
)

// A limiter holds all of a key's connections to its rate.
type limiter struct {
	rate   authz.Rate
	bucket *rate.Limiter
}

func newBucket(r authz.Rate) *rate.Limiter {
	return rate.NewLimiter(rate.Limit(float64(r.Requests)/r.Per.Seconds()), r.Requests)
}

// limiter returns the key's limiter, or nil. A reload refills the bucket only
// if it changes the rate.
func (a *Authority) limiter(key *authz.Key) *limiter {
	if key.Rate.Requests == 0 {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	l := a.limiters[key.Name]
	if l == nil || l.rate != key.Rate {
		l = &limiter{rate: key.Rate, bucket: newBucket(key.Rate)}
		a.limiters[key.Name] = l
	}
	return l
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

// failures counts wrong keys by client.
type failures struct {
	mu      sync.Mutex
	buckets map[netip.Prefix]*rate.Limiter
}

// Fail records a wrong key. Past the limit, it returns how long to wait. Only
// failures are counted and limited, so a valid key always gets in.
func (a *Authority) Fail(client netip.Prefix) time.Duration {
	failures := &a.failures
	failures.mu.Lock()
	defer failures.mu.Unlock()
	if failures.buckets[client] == nil {
		if failures.buckets == nil || len(failures.buckets) >= maxFailingClients {
			failures.buckets = map[netip.Prefix]*rate.Limiter{} // forgetting is safe: a key cannot be guessed
		}
		failures.buckets[client] = newBucket(authz.Rate{Requests: failuresPerMinute, Per: time.Minute})
	}
	return take(failures.buckets[client], time.Now())
}
