package proxy

import (
	"context"
	"errors"
	"sync"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/events"
	"methodgate/proxy/internal/feed"
	"methodgate/proxy/internal/report"
	"methodgate/proxy/internal/usage"
)

// A household runs what private and per-user keys need. Nothing runs, and no file is made,
// until the proxy serves a policy that has such a key.
type household struct {
	events *events.Hub
	feed   *feed.Feed
	ledger *usage.Ledger

	mu      sync.Mutex
	stop    context.CancelFunc // nil until they have been started or stopped
	running sync.WaitGroup
}

func newHousehold(config Config, auth *authn.Authority, gateway *upstream.Gateway, reporter *report.Reporter) *household {
	heard := feed.New(auth, gateway, reporter)
	ask := func(ctx context.Context, method string, params rawjson.Object) (rawjson.Value, error) {
		key := heard.Key()
		if key == nil {
			return nil, errors.New("the feed is not connected")
		}
		return gateway.Ask(ctx, func() frames.Identity { return gateway.Identity(key, auth.Policy()) }, method, params)
	}
	ledger := usage.New(usage.Config{Dir: config.StateDir, Ask: ask, Report: reporter, Observe: config.Observe})
	return &household{events: events.NewHub(reporter), feed: heard, ledger: ledger}
}

// follow starts them if the policy needs them.
func (p *household) follow(policy *authz.Policy) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stop != nil {
		p.feed.Wake()
		return
	}
	if len(feed.Keys(policy)) == 0 {
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	p.stop = stop
	p.running.Go(func() { p.ledger.Run(ctx) })
	p.running.Go(func() { p.feed.Run(ctx, p.ledger, p.events) })
}

// close stops them for good, and waits until the totals have been saved.
func (p *household) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.stop == nil {
		p.stop = func() {}
	}
	p.stop()
	p.running.Wait()
}

// Usage is what the private and per-user keys have spent.
type Usage struct {
	Counting bool // nothing has been missed, and the totals can be saved
	Keys     []KeyUsage
}

// KeyUsage is what one key has spent, in model tokens.
type KeyUsage struct {
	Key *authz.Key

	// Since the proxy started. Estimated stands for calls whose usage the gateway does not report.
	Input, Cached, Output, Estimated int64

	// Spent is for the present period of its budget, or else for the month. It is -1
	// while the store cannot be read.
	Spent int64
}

// Usage returns what each private and per-user key of the policy has spent.
func (p *Proxy) Usage() Usage {
	ledger := p.people.ledger
	all := Usage{Counting: ledger.Counting()}
	counted := ledger.Counted()
	for _, key := range feed.Keys(p.Policy()) {
		id := people.OfKey(key.Device)
		tokens := counted[id]
		of := KeyUsage{Key: key, Input: tokens.Input, Cached: tokens.Cached, Output: tokens.Output, Estimated: tokens.Estimated, Spent: -1}
		if standing, known := ledger.Standing(id, key.Budget); known {
			of.Spent = standing.Spent
		}
		all.Keys = append(all.Keys, of)
	}
	return all
}
