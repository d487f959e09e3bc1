package proxy

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/binding"
	"methodgate/internal/upstream"
)

// A reporter is the one way out to the observer, the log and the totals. It keeps
// advice to the owner from repeating on every connection.
type reporter struct {
	observer Observer
	log      *slog.Logger

	fromClients, fromGateway, upstreamErrors atomic.Uint64

	comparedMethods atomic.Int64 // how many the last gateway advertised
	warnedOfMethods atomic.Bool

	mu      sync.Mutex
	advised map[string]time.Time // by message, which is always a constant
}

func newReporter(c Config) *reporter {
	return &reporter{observer: c.Observer, log: c.Logger, advised: map[string]time.Time{}}
}

func (r *reporter) observe(e *Event) {
	if r.observer != nil {
		r.observer.Observe(e)
	}
}

// How often the same advice may be logged.
const (
	nowAndThen = time.Minute
	rarely     = 24 * time.Hour
)

func (r *reporter) advise(every time.Duration, level slog.Level, message string, attrs ...slog.Attr) {
	r.mu.Lock()
	last, seen := r.advised[message]
	due := !seen || time.Since(last) >= every
	if due {
		r.advised[message] = time.Now()
	}
	r.mu.Unlock()
	if due {
		r.log.LogAttrs(context.Background(), level, message, attrs...)
	}
}

func (r *reporter) unreachable(gateway *upstream.Gateway, err error) {
	r.upstreamErrors.Add(1)
	r.advise(nowAndThen, slog.LevelError, "cannot reach the gateway", slog.String("upstream", gateway.URL.Host), slog.Any("error", err))
}

func (r *reporter) untrustedProxy(peer netip.Addr) {
	r.advise(10*nowAndThen, slog.LevelWarn, "a peer that is not in METHODGATE_TRUSTED_PROXIES sends forwarding headers: they are ignored, "+
		"so all its clients share its address; list it if it is your proxy", slog.String("peer", peer.String()))
}

// checkAttribution tells the owner when the gateway does not trust the sidecar.
func (r *reporter) checkAttribution(resp *http.Response) {
	if upstream.WantsAttribution(resp) {
		r.advise(nowAndThen, slog.LevelError, "the gateway answered proxy_attribution_required: gateway.trustedProxies in its config must list "+
			`the address that methodgate connects from, and not the client's; on one host that is ["127.0.0.1", "::1"]`)
	}
}

func (r *reporter) keyRefused(key *authz.Key, who frames.Identity, why *upstream.Rejection) {
	if why.WrongSecret() {
		r.advise(nowAndThen, slog.LevelError, "the gateway does not accept METHODGATE_UPSTREAM_TOKEN, so no key works: "+
			"set it to the gateway's present token or password", slog.String("code", why.Code))
		return
	}
	r.advise(nowAndThen, slog.LevelWarn, "the gateway refused a valid key's connection: list the browser's origin in gateway.controlUi.allowedOrigins, "+
		"or approve the device with `openclaw devices approve`", slog.String("code", why.Code), slog.String("key", key.Name), slog.String("device", who.DeviceID()))
}

// checkRelease returns why a key that is bound to an agent cannot use this gateway.
func (r *reporter) checkRelease(version string) error {
	release := slog.String("gateway", version[:min(len(version), 40)])
	switch order := binding.CompareRelease(version); {
	case order < 0:
		const why = "a key that is bound to an agent needs gateway " + binding.Release + " or later: an older one may name agents in ways that methodgate does not check"
		r.advise(nowAndThen, slog.LevelError, why, release)
		return errors.New(why)
	case order > 0:
		r.advise(rarely, slog.LevelWarn, "the tables that keep a key to its agent were checked against gateway "+binding.Release+
			", and not against this newer one: look for a newer methodgate", release)
	}
	return nil
}

func (r *reporter) checkMethods(policy *authz.Policy, advertised []string) {
	if r.comparedMethods.Swap(int64(len(advertised))) == int64(len(advertised)) || len(policy.Unlisted(advertised)) > 0 {
		return
	}
	unknown := len(slices.DeleteFunc(slices.Clone(advertised), policy.Knows))
	if unknown == 0 || r.warnedOfMethods.Swap(true) {
		return
	}
	profile, left := authz.FittingProfile(advertised)
	r.log.Warn("the gateway advertises methods that the policy does not know, and only an admin can call them: "+
		"set METHODGATE_PROFILE=auto, or name them in the policy file",
		slog.Int("unknown", unknown), slog.String("fitting_profile", string(profile)), slog.Int("unknown_to_it", left))
}
