package metrics

import (
	"cmp"
	"slices"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"methodgate/authz"
	"methodgate/internal/report"
)

// other stands for a method that the policy does not name, or an unknown role.
const other = "other"

// A table has a row for each method and key of one policy, in the policy's
// order, so that counting an allowed request needs no lookup by label.
type table struct{ methods, keys []row }

type row struct {
	name           string
	operator, node atomic.Pointer[prometheus.Counter] // of allowed requests; a key's row uses the first
	succeeded      atomic.Pointer[prometheus.Counter] // of answers
	durations      atomic.Pointer[prometheus.Observer]
	used           atomic.Bool // it has series
}

// SetPolicy follows a reload. It is housekeeping, so call it after the proxy has the policy.
func (m *Metrics) SetPolicy(policy *authz.Policy) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var keys []string
	m.keyExpiry.Reset()
	for k := range policy.Keys() {
		keys = append(keys, k.Name)
		if !k.Expires.IsZero() {
			m.keyExpiry.WithLabelValues(k.Name).Set(float64(k.Expires.Unix()))
		}
	}
	next := &table{methods: rows(append([]string{other}, policy.Methods()...)), keys: rows(keys)}
	last := m.table.Swap(next)
	m.retiredMethods = carry(m.retiredMethods, last.methods, next.methods, func(method string) {
		m.requests.DeletePartialMatch(prometheus.Labels{"method": method})
		m.responses.DeletePartialMatch(prometheus.Labels{"method": method})
		m.durations.DeleteLabelValues(method)
	})
	// A partial match goes through every series, which for thousands of keys takes seconds.
	m.retiredKeys = carry(m.retiredKeys, last.keys, next.keys, func(key string) {
		for _, outcome := range []report.Outcome{report.Allow, report.Deny, report.WouldDeny} {
			m.keyRequests.DeleteLabelValues(key, string(outcome))
		}
	})
	mode := "enforce"
	if m.settings.Observes {
		mode = "observe"
		m.startPredictions(policy, next)
	}
	m.policyInfo.Reset()
	m.policyInfo.WithLabelValues(policy.Digest(), mode, string(policy.Profile())).Set(1)
}

// startPredictions starts the series of all that could be refused at zero, so that increase() sees a call that is made only once.
func (m *Metrics) startPredictions(policy *authz.Policy, rows *table) {
	for i := range rows.methods {
		method := &rows.methods[i]
		for _, role := range []authz.Role{authz.Operator, authz.Node} {
			if decision := policy.Decide(authz.Principal{Role: role}, []byte(method.name)); !decision.Allow {
				method.used.Store(true)
				m.requests.WithLabelValues(method.name, string(role), string(report.WouldDeny), string(decision.Reason))
			}
		}
	}
}

func rows(names []string) []row {
	rows := make([]row, len(names))
	for i, name := range names {
		rows[i].name = name
	}
	return rows
}

// maxRetired bounds the methods, and the keys, that have series though the
// policy no longer names them. Up to it, a reload loses no count.
const maxRetired = 1000

// carry hands the series of the last rows on to the next. It returns the names
// that are left over, oldest first.
func carry(retired []string, last, next []row, forget func(name string)) []string {
	for i := range last {
		if last[i].used.Load() {
			retired = append(retired, last[i].name)
		}
	}
	heirs := make(map[string]*row, len(next))
	for i := range next {
		heirs[next[i].name] = &next[i]
	}
	retired = slices.DeleteFunc(retired, func(name string) bool {
		heir := heirs[name]
		if heir != nil {
			heir.used.Store(true)
		}
		return heir != nil
	})
	for ; len(retired) > maxRetired; retired = retired[1:] {
		forget(retired[0])
	}
	return retired
}

// find returns the row, or a loose one for a request that another policy has judged.
func find(rows []row, index int, name string) *row {
	if index < len(rows) && rows[index].name == name {
		return &rows[index]
	}
	return &row{name: name}
}

func (m *Metrics) request(event *report.Event) {
	table := m.table.Load()
	decision := &event.Decision
	method := find(table.methods, decision.Index, cmp.Or(decision.Method, other))
	role := event.Client.Role
	cache := &method.operator
	if role == authz.Node {
		cache = &method.node
	} else if role != authz.Operator {
		role = other
	}
	method.counter(cache, decision.Reason == authz.Allowed && event.Outcome == report.Allow, func() prometheus.Counter {
		return m.requests.WithLabelValues(method.name, string(role), string(event.Outcome), string(decision.Reason))
	}).Inc()
	m.keyRequest(table, event)
}

func (m *Metrics) keyRequest(t *table, e *report.Event) {
	if k := e.Client.Key; k != nil {
		key := find(t.keys, k.Index, k.Name)
		key.counter(&key.operator, e.Outcome == report.Allow,
			func() prometheus.Counter { return m.keyRequests.WithLabelValues(k.Name, string(e.Outcome)) }).Inc()
	}
}

// counter uses the cache for the usual labels, and looks any others up.
func (r *row) counter(cache *atomic.Pointer[prometheus.Counter], usual bool, lookup func() prometheus.Counter) prometheus.Counter {
	if c := cache.Load(); c != nil && usual {
		return *c
	}
	r.used.Store(true)
	c := lookup()
	if usual {
		cache.Store(new(c))
	}
	return c
}
