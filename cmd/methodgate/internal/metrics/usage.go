package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"methodgate/proxy"
)

// A usageCollector reads what keys have spent at each scrape. With no private or per-user
// key it has no series.
type usageCollector struct {
	read                     func() proxy.Usage
	tokens, budget, counting *prometheus.Desc
}

func newUsageCollector(read func() proxy.Usage) *usageCollector {
	describe := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("methodgate_"+name, help, labels, nil)
	}
	return &usageCollector{
		read:     read,
		tokens:   describe("tokens_total", "Model tokens that a private or per-user key has spent.", "key", "kind"),
		budget:   describe("budget_used_ratio", "The share of a key's budget that is spent in the present period.", "key"),
		counting: describe("usage_counting", "1 while the sidecar counts tokens and can save the totals."),
	}
}

func (c *usageCollector) Describe(to chan<- *prometheus.Desc) {
	to <- c.tokens
	to <- c.budget
	to <- c.counting
}

func (c *usageCollector) Collect(to chan<- prometheus.Metric) {
	usage := c.read()
	if len(usage.Keys) == 0 {
		return
	}
	counting := 0.0
	if usage.Counting {
		counting = 1
	}
	to <- prometheus.MustNewConstMetric(c.counting, prometheus.GaugeValue, counting)
	for _, of := range usage.Keys {
		kinds := map[string]int64{"input": of.Input, "cached": of.Cached, "output": of.Output, "estimated": of.Estimated}
		for kind, tokens := range kinds {
			to <- prometheus.MustNewConstMetric(c.tokens, prometheus.CounterValue, float64(tokens), of.Key.Name, kind)
		}
		if budget := of.Key.Budget.Tokens; budget > 0 && of.Spent >= 0 {
			to <- prometheus.MustNewConstMetric(c.budget, prometheus.GaugeValue, float64(of.Spent)/float64(budget), of.Key.Name)
		}
	}
}
