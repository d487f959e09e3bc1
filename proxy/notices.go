package proxy

import (
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"methodgate/authz"
)

// notices keeps advice to the owner from repeating on every connection.
type notices struct {
	ceilingIgnored sync.Once
	unknownMethods atomic.Bool

	unreachable, attribution, keyRefused, handler throttle
}

// A throttle lets something happen at most once a minute.
type throttle struct {
	once      sync.Once
	sometimes rate.Sometimes
}

func (t *throttle) do(f func()) {
	t.once.Do(func() { t.sometimes.Interval = time.Minute })
	t.sometimes.Do(f)
}

func (p *Proxy) noteUnreachable(err error) {
	p.upstreamErrors.Add(1)
	p.notices.unreachable.do(func() {
		p.log.Error("cannot reach the gateway", "upstream", p.cfg.Upstream.Host, "error", err)
	})
}

func (p *Proxy) noteUnknownMethods(advertised []string) {
	if p.notices.unknownMethods.Load() {
		return
	}
	unknown := len(slices.DeleteFunc(slices.Clone(advertised), p.Policy().Knows))
	if unknown == 0 || p.notices.unknownMethods.Swap(true) {
		return
	}
	profile, left := authz.FittingProfile(advertised)
	p.log.Warn("the gateway advertises methods that the policy does not know, and only an admin can call them: "+
		"set METHODGATE_PROFILE to the profile that fits best, and name the rest in the policy file",
		slog.Int("unknown", unknown), slog.String("fitting_profile", string(profile)), slog.Int("unknown_to_it", left))
}
