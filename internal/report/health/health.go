// Package health names what can be wrong with a running sidecar for a while. The log, the
// metrics, /readyz and doctor all report these conditions, in these words.
package health

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"
)

// A Condition holds from a failure until the next success.
type Condition string

// The conditions.
const (
	GatewayUnreachable Condition = "gateway_unreachable"
	TokenRefused       Condition = "token_refused"
	FeedDown           Condition = "feed_down"
	StoreUnusable      Condition = "store_unusable"
	PolicyStale        Condition = "policy_stale"
	ProviderDown       Condition = "provider_down"
	AgentUnsafe        Condition = "agent_unsafe"
)

// All lists the conditions, each before those that it can cause.
func All() []Condition {
	return []Condition{GatewayUnreachable, TokenRefused, FeedDown, StoreUnusable, PolicyStale, ProviderDown, AgentUnsafe}
}

// Message says what the condition means for the sidecar's users.
func (c Condition) Message() string {
	switch c {
	case GatewayUnreachable:
		return "cannot reach the gateway"
	case TokenRefused:
		return "the gateway does not accept METHODGATE_UPSTREAM_TOKEN, so no key works: set it to the gateway's present token or password"
	case FeedDown:
		return "cannot listen to the gateway, so people cannot connect and no tokens are counted"
	case StoreUnusable:
		return "cannot use the usage store in METHODGATE_STATE_DIR, so keys with a budget cannot start runs"
	case ProviderDown:
		return "cannot ask the OpenID provider, so nobody can sign in, and those who have go on for four hours"
	case AgentUnsafe:
		return "the gateway's settings do not keep an agent in, so its keys cannot start runs"
	case PolicyStale:
		return "cannot load the policy file, so its last good content stays in force"
	}
	return ""
}

// A Board has the conditions that hold. It is safe for concurrent use. A nil board has none.
type Board struct {
	// OnChange, if set, is told of each beginning that is logged, and of its end. It must not block.
	OnChange func(condition Condition, holds bool)

	log *slog.Logger

	mu     sync.Mutex
	states map[Condition]state
}

type state struct {
	holds    bool
	logged   bool // since it last began
	loggedAt time.Time
}

// NewBoard returns a board on which no condition holds.
func NewBoard(log *slog.Logger) *Board { return &Board{log: log, states: map[Condition]state{}} }

// Set makes a condition hold, or ends it if cause is nil. It logs a condition once a minute at
// most, however often that comes and goes.
func (b *Board) Set(condition Condition, cause error) {
	if b == nil {
		return
	}
	b.mu.Lock()
	was := b.states[condition]
	begins := cause != nil && (was.loggedAt.IsZero() || time.Since(was.loggedAt) >= time.Minute)
	now := state{holds: cause != nil, logged: cause != nil && was.logged, loggedAt: was.loggedAt}
	if begins {
		now.logged = true
		now.loggedAt = time.Now()
	}
	b.states[condition] = now
	if b.OnChange != nil && now.logged != was.logged {
		b.OnChange(condition, now.logged)
	}
	b.mu.Unlock()

	name := slog.String("condition", string(condition))
	if begins {
		b.log.LogAttrs(context.Background(), slog.LevelError, condition.Message(), name, slog.Any("error", cause))
	} else if cause == nil && was.logged {
		b.log.LogAttrs(context.Background(), slog.LevelInfo, "a condition has ended", name)
	}
}

// Holding lists the conditions that hold.
func (b *Board) Holding() []Condition {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.DeleteFunc(All(), func(condition Condition) bool { return !b.states[condition].holds })
}

// Holds reports whether a condition does.
func (b *Board) Holds(condition Condition) bool { return slices.Contains(b.Holding(), condition) }
