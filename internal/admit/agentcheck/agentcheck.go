// Package agentcheck knows which settings the gateway is running, and judges them before each of a bound key's runs.
//
// config.get describes the gateway's file, which need not be in force: during a reload, with reloading
// off, or after a typo. It also names the revision that is in force, by its hash. So the monitor
// remembers the revisions that it has seen, and a run needs both that one and the file to be safe.
//
// The gateway announces a change only after it is in force, and may drop the announcement. So every
// run asks, and runs that start together share one answer.
package agentcheck

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream/safety"
)

const (
	maxRevisions = 16   // that are remembered
	maxVerdicts  = 4096 // likewise

	pollInterval  = 15 * time.Second
	inventoryLife = 5 * time.Minute
)

// Config is what a [Monitor] needs.
type Config struct {
	Call   func(ctx context.Context, method string, params rawjson.Object) (rawjson.Value, error)
	Policy func() *authz.Policy
	Report *report.Reporter
}

// A Monitor is safe for concurrent use.
type Monitor struct {
	config Config
	wake   chan struct{}
	stale  atomic.Bool   // the inventory must be taken again
	asked  atomic.Uint64 // how many times config.get has been called
	unsafe atomic.Pointer[[]Unsafe]
	latest atomic.Pointer[state] // that could be read, for those who do not ask

	asking    chan struct{} // a lock that a waiter can give up on: it guards the rest
	revisions *simplelru.LRU[string, safety.Revision]
	last      answer
}

// An answer is the outcome of one question to the gateway.
type answer struct {
	number uint64
	state  *state // the last that could be read, even after an error
	err    error
}

// New returns a monitor that has asked nothing yet.
func New(config Config) *Monitor {
	revisions, _ := simplelru.NewLRU[string, safety.Revision](maxRevisions, nil) // it fails only for a size below 1
	return &Monitor{config: config, wake: make(chan struct{}, 1), asking: make(chan struct{}, 1), revisions: revisions}
}

// Changed says that the gateway or the policy has changed. It does not block.
func (m *Monitor) Changed() {
	m.stale.Store(true)
	m.survey()
}

// survey has [Monitor.Run] look at every key soon.
func (m *Monitor) survey() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// A Choice is the model that a run will use, where its request or its session names one.
type Choice struct {
	Model   string
	Runtime string // the session's
}

// Check returns nil if the key's agent may run now.
func (m *Monitor) Check(ctx context.Context, policy *authz.Policy, key *authz.Key, choice Choice) *refusal.Refusal {
	if !safety.Applies(key) {
		return nil
	}
	current, err := m.current(ctx)
	if err != nil {
		m.survey()
		return refusal.Postpone(report.GatewayDown, "the gateway cannot say now whether this agent is set up; try again").By(rule)
	}
	finding := current.verdict(policy, key)
	if finding == nil {
		finding = current.verdictOnModel(policy, key, choice)
		if finding != nil { // which no survey would find
			m.config.Report.ModelUnsafe(key, finding)
		}
	}
	if finding == nil {
		return nil
	}
	refused := refusal.Forbid(report.AgentUnsafe, "The owner has to finish setting this agent up.").By(rule + " " + finding.Setting)
	refused.ForPerson = true
	return refused
}

// Settings returns those that the gateway is running.
func (m *Monitor) Settings(ctx context.Context) (safety.Snapshot, error) {
	current, err := m.current(ctx)
	if err != nil {
		return safety.Snapshot{}, err
	}
	if len(current.snapshots) == 0 {
		return safety.Snapshot{}, current.unknownRevision()
	}
	return current.snapshots[0], nil
}

// WasSafe is [Monitor.Check] by the last answer, with the settings in force. It asks nobody. known is false before the first answer.
func (m *Monitor) WasSafe(policy *authz.Policy, key *authz.Key) (_ safety.Snapshot, safe, known bool) {
	latest := m.latest.Load()
	switch {
	case latest == nil:
		return safety.Snapshot{}, true, !safety.Applies(key)
	case len(latest.snapshots) == 0:
		return safety.Snapshot{}, !safety.Applies(key), true
	}
	return latest.snapshots[0], !safety.Applies(key) || latest.verdict(policy, key) == nil, true
}

// AsksQuestions reports whether an agent's list of tools has ask_user. It asks only if the gateway has changed since the last answer.
func (m *Monitor) AsksQuestions(ctx context.Context, agent string) bool {
	latest := m.latest.Load()
	if latest == nil || m.stale.Load() {
		fresh, _ := m.current(ctx) // after a failure, the last answer is the best that there is
		latest = cmp.Or(fresh, latest, &state{})
	}
	return slices.ContainsFunc(latest.snapshots, func(snapshot safety.Snapshot) bool { return snapshot.AsksQuestions(agent) })
}

// rule starts the name of the rule in the record of a refusal.
const rule = "gateway setting"

// current returns the gateway's settings, by a question that was sent after this call began.
func (m *Monitor) current(ctx context.Context) (*state, error) {
	before := m.asked.Load()
	select {
	case m.asking <- struct{}{}:
		defer func() { <-m.asking }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if m.last.number > before {
		return m.last.state, m.last.err
	}
	number := m.asked.Add(1)
	read, err := m.ask(ctx)
	if ctx.Err() != nil { // which says nothing of the gateway, and so is not for others to share
		return nil, ctx.Err()
	}
	if err == nil && read != m.last.state {
		m.latest.Store(read)
		m.survey()
	}
	m.last = answer{number: number, state: cmp.Or(read, m.last.state), err: err}
	return m.last.state, err
}

// ask returns the last state again if nothing has changed, so that its verdicts are kept.
func (m *Monitor) ask(ctx context.Context) (*state, error) {
	call := func(method string, params rawjson.Object) (rawjson.Value, error) {
		return m.config.Call(ctx, method, params)
	}
	described, err := call("config.get", nil)
	if err != nil {
		return nil, fmt.Errorf("config.get: %w", err)
	}
	file := safety.ParseRevision(described)
	if file.Hash != "" {
		m.revisions.Add(file.Hash, file)
	}
	last := m.last.state
	isSame := last != nil && last.fileHash == file.Hash && last.appliedHash == file.AppliedHash
	if stale := m.stale.Swap(false); isSame && !stale && time.Now().Before(last.expires) {
		return last, nil
	}
	inventory, err := safety.TakeInventory(call, m.config.Policy())
	if inventory.Agents == nil || ctx.Err() != nil {
		m.stale.Store(true)
		return nil, fmt.Errorf("agents.list: %w", cmp.Or(err, ctx.Err()))
	}
	applied, _ := m.revisions.Get(file.AppliedHash)
	read := newState(applied, file, inventory)
	if err != nil { // the findings say what is missing, and the next run asks again
		read.expires = time.Now().Add(time.Second)
	}
	return read, nil
}
