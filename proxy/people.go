package proxy

import (
	"context"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/upstream/feed"
	"methodgate/internal/usage"
	"methodgate/proxy/internal/events"
)

// userServices runs what private and per-user keys need. Nothing runs, and no file is made,
// until the proxy serves a policy that has such a key.
type userServices struct {
	events *events.Hub
	feed   *feed.Feed
	ledger *usage.Ledger

	started sync.Once
}

func newUserServices(config Config, proxy *Proxy) *userServices {
	auth, gateway, reporter := proxy.auth, proxy.gateway, proxy.report
	source := feed.New(auth, gateway, reporter)
	clock := func() time.Time { return time.Now().In(config.TimeZone) }
	prices := func(ctx context.Context) (usage.PriceList, error) {
		settings, err := proxy.agents.Settings(ctx)
		return settings.WrittenCost, err
	}
	ledger := usage.New(usage.Config{
		Dir:    config.StateDir,
		Clock:  clock,
		Ask:    gateway.Call,
		Prices: prices,
		Policy: auth.Policy,
		Report: reporter,
	})
	return &userServices{events: events.NewHub(reporter), feed: source, ledger: ledger}
}

// follow starts them if the policy needs them.
func (p *userServices) follow(policy *authz.Policy, tasks *tasks) {
	if len(feed.Keys(policy)) > 0 {
		p.started.Do(func() {
			tasks.start(p.ledger.Run)
			tasks.start(func(ctx context.Context) { p.feed.Run(ctx, p.ledger, p.events) })
		})
	}
	p.feed.Wake()
}
