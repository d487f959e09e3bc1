package metrics

import (
	"strings"

	"methodgate/internal/admit/agentcheck"

	"github.com/prometheus/client_golang/prometheus"
)

// An agentCollector has a series for each agent whose runs are refused. Its labels come from the policy
// and from the gateway's config, which are the owner's.
type agentCollector struct {
	read   func() []agentcheck.Unsafe
	unsafe *prometheus.Desc
}

func newAgentCollector(read func() []agentcheck.Unsafe) *agentCollector {
	const help = "1 for an agent whose keys cannot start runs, with the gateway's setting that is at fault."
	labels := []string{"agent", "setting", "fix"}
	return &agentCollector{read: read, unsafe: prometheus.NewDesc("methodgate_unsafe_agent", help, labels, nil)}
}

func (c *agentCollector) Describe(to chan<- *prometheus.Desc) { to <- c.unsafe }

func (c *agentCollector) Collect(to chan<- prometheus.Metric) {
	for _, found := range c.read() {
		fix := strings.ToValidUTF8(found.Finding.Fix, "")
		to <- prometheus.MustNewConstMetric(c.unsafe, prometheus.GaugeValue, 1, found.Agent, found.Finding.Setting, fix)
	}
}
