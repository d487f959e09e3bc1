package proxy

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/jobs"
	"methodgate/internal/report/notify"
	"methodgate/internal/upstream/feed"
	"methodgate/internal/usage"
	"methodgate/internal/usage/store"
	"methodgate/proxy/internal/events"
)

// userServices runs what private and per-user keys need. Nothing runs, and no file is made,
// until the proxy serves a policy that has such a key.
type userServices struct {
	events *events.Hub
	feed   *feed.Feed
	ledger *usage.Ledger
	jobs   *jobs.Supervisor

	hadPeople   bool // at an earlier start, and their jobs may be left
	supervising sync.Once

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
	hub := events.NewHub(reporter)
	counting := usage.Config{
		Dir:        config.StateDir,
		Clock:      clock,
		Ask:        gateway.Call,
		Prices:     prices,
		Policy:     auth.Policy,
		Report:     reporter,
		OnIdle:     hub.OnIdle,
		OnCrossing: proxy.announce,
		OnStop: func(stop usage.Stop) {
			reporter.Log.Info("stopped a run, since its budget is spent", "person", stop.Person.String())
			hub.OnStop(stop)
		},
	}
	if !config.Observe {
		counting.Aborter = gateway
	}

	supervisor := jobs.NewSupervisor(jobs.Config{
		Gateway:   gateway,
		Auth:      auth,
		Report:    reporter,
		CouldChat: func(caller *authn.Caller) (could, known bool) { return proxy.gate.CouldChat(caller) },
		MayRun: func(ctx context.Context, caller *authn.Caller, key string) bool {
			return proxy.gate.MayRun(ctx, caller, key)
		},
		SignIn: proxy.sso.Latest,
	})
	return &userServices{events: hub, feed: source, ledger: usage.New(counting), jobs: supervisor, hadPeople: store.Exists(config.StateDir)}
}

// follow starts them if the policy needs them.
func (p *userServices) follow(policy *authz.Policy, tasks *tasks) {
	if len(feed.Keys(policy)) > 0 {
		p.started.Do(func() {
			tasks.start(p.ledger.Run)
			tasks.start(func(ctx context.Context) { p.feed.Run(ctx, p.ledger, p.events, p.jobs) })
		})
	}
	if policy.HasAnyPeople() || p.hadPeople {
		p.supervising.Do(func() { tasks.start(p.jobs.Run) })
	}
	p.feed.Wake()
}

// announce tells the owner of a budget that has reached a level.
func (p *Proxy) announce(crossing usage.Crossing) {
	attrs := []slog.Attr{slog.String("key", crossing.Key)}
	if crossing.User != "" {
		attrs = append(attrs, slog.String("user", crossing.User))
	}
	attrs = append(attrs, slog.String("spent", crossing.Status.String()), slog.Time("renews", crossing.Status.Renews))
	p.report.Log.LogAttrs(context.Background(), slog.LevelWarn, fmt.Sprintf("%d%% of a budget is spent", crossing.Level), attrs...)
	p.notifier.Send(notify.OfBudget(crossing.Key, crossing.User, crossing.Level, crossing.Status))
}
