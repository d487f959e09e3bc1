package metrics

import (
	"cmp"

	"github.com/prometheus/client_golang/prometheus"

	"methodgate/internal/report"
	"methodgate/proxy"
)

// Answered counts the gateway's answers.
func (m *Metrics) Answered(answer report.Answers) {
	method := find(m.table.Load().methods, answer.Index, cmp.Or(answer.Method, other))
	if answer.Result != "" {
		lookup := func() prometheus.Counter { return m.responses.WithLabelValues(method.name, string(answer.Result)) }
		method.counter(&method.succeeded, answer.Result == report.OK, lookup).Add(float64(answer.Count))
	}
	if answer.Took == 0 {
		return
	}
	durations := method.durations.Load()
	if durations == nil {
		method.used.Store(true)
		durations = new(m.durations.WithLabelValues(method.name))
		method.durations.Store(durations)
	}
	(*durations).Observe(answer.Took.Seconds())
}

// A connectionCollector has a series for each key of the policy.
type connectionCollector struct {
	watched     *proxy.Proxy
	connections *prometheus.Desc
}

func newConnectionCollector(watched *proxy.Proxy) *connectionCollector {
	const help = "WebSocket connections open now, by key."
	return &connectionCollector{watched: watched, connections: prometheus.NewDesc("methodgate_key_connections", help, []string{"key"}, nil)}
}

func (c *connectionCollector) Describe(to chan<- *prometheus.Desc) { to <- c.connections }

func (c *connectionCollector) Collect(to chan<- prometheus.Metric) {
	open := c.watched.KeyConnections()
	for key := range c.watched.Policy().Keys() {
		to <- prometheus.MustNewConstMetric(c.connections, prometheus.GaugeValue, float64(open[key.Name]), key.Name)
	}
}
