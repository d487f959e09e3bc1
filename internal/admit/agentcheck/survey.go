package agentcheck

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"methodgate/authz"
	"methodgate/internal/report/health"
	"methodgate/internal/upstream/safety"
)

// An Unsafe is an agent whose runs are refused, and the first setting that is at fault.
type Unsafe struct {
	Agent   string
	Finding safety.Finding
}

// maxUnsafe bounds the agents that the log and the metrics name.
const maxUnsafe = 100

// Unsafe lists the agents that were unsafe at the last survey.
func (m *Monitor) Unsafe() []Unsafe {
	if found := m.unsafe.Load(); found != nil {
		return *found
	}
	return nil
}

// Run surveys the policy's keys until ctx ends, so that the owner learns of an unsafe agent before
// anybody is refused. It also sees each revision in time to remember it. While no key is checked, it asks nothing.
func (m *Monitor) Run(ctx context.Context) {
	pace := rate.NewLimiter(rate.Every(100*time.Millisecond), 1)
	for pace.Wait(ctx) == nil {
		m.surveyOnce(ctx)
		select {
		case <-m.wake:
		case <-time.After(pollInterval):
		case <-ctx.Done():
		}
	}
}

// Keys returns the policy's keys whose runs are checked.
func Keys(policy *authz.Policy) (keys []*authz.Key) {
	for key := range policy.Keys() {
		mayRun := policy.Narrow(key.Scopes).Implied()&authz.SessionsWrite != 0 && !key.Expired(time.Now())
		if mayRun && safety.Applies(key) {
			keys = append(keys, key)
		}
	}
	return keys
}

func (m *Monitor) surveyOnce(ctx context.Context) {
	defer m.config.Report.Recover("the check of agents", func() {}) // each run is still checked for itself
	policy := m.config.Policy()
	keys := Keys(policy)
	if len(keys) == 0 {
		m.publish(nil)
		return
	}
	current, err := m.current(ctx)
	if err != nil {
		if ctx.Err() == nil {
			m.config.Report.SettingsUnread(err)
		}
		return
	}
	var found []Unsafe
	for _, key := range keys {
		isListed := func(other Unsafe) bool { return other.Agent == key.Agent }
		if len(found) == maxUnsafe || slices.ContainsFunc(found, isListed) {
			continue
		}
		if finding := current.verdict(policy, key); finding != nil {
			found = append(found, Unsafe{Agent: key.Agent, Finding: *finding})
		}
	}
	m.publish(found)
}

// publish logs each finding once, for as long as it holds.
func (m *Monitor) publish(found []Unsafe) {
	before := m.Unsafe()
	m.unsafe.Store(&found)
	var cause error
	for _, now := range found {
		isSame := func(old Unsafe) bool { return old.Agent == now.Agent && old.Finding.Error() == now.Finding.Error() }
		if !slices.ContainsFunc(before, isSame) {
			m.config.Report.AgentUnsafe(now.Agent, &now.Finding)
		}
		cause = cmp.Or(cause, fmt.Errorf("agent %s: %w", now.Agent, now.Finding))
	}
	m.config.Report.Health.Set(health.AgentUnsafe, cause)
}
