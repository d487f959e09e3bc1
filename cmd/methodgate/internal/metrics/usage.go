package metrics

import (
	"fmt"

	"github.com/prometheus/client_golang/prometheus"

	"methodgate/authz"
	"methodgate/internal/usage"
	"methodgate/internal/usage/store"
)

// A usageCollector reads what keys have spent at each scrape. With no private or per-user
// key it has no series.
type usageCollector struct {
	read                                                                func() usage.Summary
	tokens, cost, budget, counting, estimates, unpriced, unpricedTokens *prometheus.Desc
	usersPast                                                           *prometheus.Desc
}

func newUsageCollector(read func() usage.Summary) *usageCollector {
	describe := func(name, help string, labels ...string) *prometheus.Desc {
		return prometheus.NewDesc("methodgate_"+name, help, labels, nil)
	}
	return &usageCollector{
		read:           read,
		tokens:         describe("tokens_total", "Model tokens that a private or per-user key has spent.", "key", "kind"),
		budget:         describe("budget_used_ratio", "The share that is spent of the fullest of a key's budgets.", "key"),
		usersPast:      describe("users_past_budget", "A key's users who have spent that percentage of a budget.", "key", "percent"),
		cost:           describe("cost_usd_total", "US dollars that a private or per-user key has spent on models.", "key"),
		estimates:      describe("estimated_calls_total", "Model calls that were charged an estimate, or had no price.", "cause"),
		unpriced:       describe("unpriced_model", "1 for a model whose last call had no price.", "model"),
		unpricedTokens: describe("unpriced_tokens_total", "Of a key's tokens, those that had no price and added no dollars.", "key"),
		counting:       describe("usage_counting", "1 while the sidecar counts tokens and can save the totals."),
	}
}

func (c *usageCollector) Describe(to chan<- *prometheus.Desc) {
	to <- c.tokens
	to <- c.cost
	to <- c.estimates
	to <- c.unpriced
	to <- c.unpricedTokens
	to <- c.budget
	to <- c.usersPast
	to <- c.counting
}

func (c *usageCollector) Collect(to chan<- prometheus.Metric) {
	summary := c.read()
	if len(summary.Keys) == 0 {
		return
	}
	to <- prometheus.MustNewConstMetric(c.counting, prometheus.GaugeValue, oneIf(summary.Counting))
	for cause, calls := range summary.Estimates {
		to <- prometheus.MustNewConstMetric(c.estimates, prometheus.CounterValue, float64(calls), string(cause))
	}
	for _, model := range summary.Unpriced {
		to <- prometheus.MustNewConstMetric(c.unpriced, prometheus.GaugeValue, 1, model)
	}
	for _, of := range summary.Keys {
		kinds := map[string]int64{"input": of.Input, "cached": of.Cached, "output": of.Output, "estimated": of.Estimated}
		for kind, tokens := range kinds {
			to <- prometheus.MustNewConstMetric(c.tokens, prometheus.CounterValue, float64(tokens), of.Key.Name, kind)
		}
		to <- prometheus.MustNewConstMetric(c.cost, prometheus.CounterValue, of.Cost.Dollars(), of.Key.Name)
		to <- prometheus.MustNewConstMetric(c.unpricedTokens, prometheus.CounterValue, float64(of.Unpriced), of.Key.Name)
		for _, level := range []store.Level{store.Low, store.UsedUp} {
			if users := float64(of.UsersPast[level]); of.Key.Sessions == authz.PerUser {
				to <- prometheus.MustNewConstMetric(c.usersPast, prometheus.GaugeValue, users, of.Key.Name, fmt.Sprint(level))
			}
		}
		if of.Used >= 0 {
			to <- prometheus.MustNewConstMetric(c.budget, prometheus.GaugeValue, of.Used, of.Key.Name)
		}
	}
}
