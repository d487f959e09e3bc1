package proxy

import (
	"context"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/confine/people"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/feed"
	"methodgate/internal/usage"
	"methodgate/internal/usage/quota"
	"methodgate/proxy/internal/events"
)

// A household runs what private and per-user keys need. Nothing runs, and no file is made,
// until the proxy serves a policy that has such a key.
type household struct {
	events *events.Hub
	feed   *feed.Feed
	ledger *usage.Ledger

	started sync.Once
}

func newHousehold(config Config, auth *authn.Authority, gateway *upstream.Gateway, reporter *report.Reporter) *household {
	heard := feed.New(auth, gateway, reporter)
	clock := func() time.Time { return time.Now().In(config.TimeZone) }
	ledger := usage.New(usage.Config{Dir: config.StateDir, Clock: clock, Ask: gateway.Call, Report: reporter})
	return &household{events: events.NewHub(reporter), feed: heard, ledger: ledger}
}

// follow starts them if the policy needs them.
func (p *household) follow(policy *authz.Policy, tasks *tasks) {
	if len(feed.Keys(policy)) > 0 {
		p.started.Do(func() {
			tasks.start(p.ledger.Run)
			tasks.start(func(ctx context.Context) { p.feed.Run(ctx, p.ledger, p.events) })
		})
	}
	p.feed.Wake()
}

// Usage is what the private and per-user keys have spent.
type Usage struct {
	Counting bool // nothing has been missed, and the totals can be saved
	Keys     []KeyUsage

	// Since the proxy started.
	Estimates map[string]int64 // the calls that were not charged as the gateway reports, by cause
	Unpriced  []string         // the models whose last call had tokens and no cost
}

// KeyUsage is what one key has spent.
type KeyUsage struct {
	Key *authz.Key

	// Tokens since the proxy started. Estimated stands for calls whose usage the gateway does not report.
	Input, Cached, Output, Estimated int64

	Cost quota.Money // since the proxy started

	// Used is the share that is spent of the fullest of its budgets. It is -1 with none, or while
	// the store cannot be read.
	Used float64
}

// Usage returns what each private and per-user key of the policy has spent.
func (p *Proxy) Usage() Usage {
	ledger := p.people.ledger
	tally := ledger.Tally()
	all := Usage{Counting: ledger.Counting(), Estimates: map[string]int64{}, Unpriced: tally.Unpriced}
	for _, cause := range usage.Causes() {
		all.Estimates[string(cause)] = tally.Estimates[cause]
	}
	for _, key := range feed.Keys(p.Policy()) {
		id := people.OfKey(key.Device)
		counted := tally.ByKey[id]
		of := KeyUsage{Key: key, Input: counted.Input, Cached: counted.Cached, Output: counted.Output, Used: -1}
		of.Estimated = counted.Estimated
		of.Cost = counted.Cost
		for _, standing := range ledger.Standings(id, key.Budgets) {
			of.Used = max(of.Used, standing.Share())
		}
		all.Keys = append(all.Keys, of)
	}
	return all
}
