// Package metrics turns a proxy's events and totals into Prometheus metrics.
// Every label takes its values from a fixed list or from the owner's policy,
// never from a client.
package metrics

import (
	"context"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"methodgate/authz"
	"methodgate/internal/report"
	"methodgate/internal/report/health"
	"methodgate/proxy"
)

// Metrics observes a proxy. It is safe for concurrent use.
type Metrics struct {
	settings Settings
	registry *prometheus.Registry
	factory  promauto.Factory

	requests, responses, keyRequests, handshakes, invalid, closes, http, reloads *prometheus.CounterVec
	durations                                                                    *prometheus.HistogramVec
	keyExpiry, reloadFailing, policyInfo                                         *prometheus.GaugeVec

	table atomic.Pointer[table]

	mu                          sync.Mutex // serialises SetPolicy
	retiredMethods, retiredKeys []string
}

// Settings are those that the metrics show.
type Settings struct {
	Version  string
	Observes bool
}

// New returns metrics for a process that starts with the given policy.
func New(settings Settings, policy *authz.Policy) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	metrics := &Metrics{settings: settings, registry: registry, factory: promauto.With(registry)}
	metrics.requests = metrics.counters("requests_total", "Requests judged.", "method", "role", "decision", "reason")
	metrics.responses = metrics.counters("responses_total", "The gateway's last answers to requests on the socket.", "method", "code")
	metrics.durations = metrics.factory.NewHistogramVec(prometheus.HistogramOpts{
		Namespace: "methodgate",
		Name:      "request_duration_seconds",
		Help:      "The time until the gateway's first answer. Of requests that come in one read, only the first two are timed.",
		Buckets:   []float64{0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60},
	}, []string{"method"})
	metrics.policyInfo = metrics.gauges("policy_info", "Always 1; the labels describe the rules in force.", "hash", "mode", "profile")
	metrics.keyRequests = metrics.counters("key_requests_total", "Requests judged, by key.", "key", "decision")
	metrics.handshakes = metrics.counters("handshakes_total", "WebSocket handshakes, by how they ended.", "result")
	metrics.invalid = metrics.counters("invalid_frames_total", "Client messages and frames that could not be read.", "reason")
	metrics.closes = metrics.counters("closes_total",
		"Connections that the sidecar ended after they had signed in, and HTTP requests that it cut.", "reason")
	metrics.http = metrics.counters("http_requests_total", "Plain HTTP requests judged.", "decision", "reason")
	metrics.reloads = metrics.counters("reloads_total", "Reloads of a watched file.", "file", "result")
	metrics.reloadFailing = metrics.gauges("reload_failing",
		"1 while a watched file is unusable and its last good content stays in force.", "file")
	metrics.keyExpiry = metrics.gauges("key_expiry_timestamp_seconds", "When a key expires.", "key")
	metrics.gauges("build_info", "Always 1; the labels describe the binary.", "version", "goversion").
		WithLabelValues(settings.Version, runtime.Version()).Set(1)

	// Series that start at zero let an alert see their first increase.
	results := []authz.Reason{report.HandshakeOK, report.BadKey, report.RateLimited, report.GatewayRefused, report.GatewayDown}
	for _, result := range results {
		metrics.handshakes.WithLabelValues(string(result))
	}
	closes := []authz.Reason{report.Revoked, report.Expired, report.Stalled, report.TooManyRefusals, report.NoMemory, report.Displaced}
	for _, reason := range closes {
		metrics.closes.WithLabelValues(string(reason))
	}
	metrics.invalid.WithLabelValues(string(report.BadFrame))
	metrics.http.WithLabelValues(string(report.Deny), string(report.ClosedRoute))
	metrics.table.Store(&table{})
	metrics.SetPolicy(policy)
	return metrics
}

func (m *Metrics) counters(name, help string, labels ...string) *prometheus.CounterVec {
	return m.factory.NewCounterVec(prometheus.CounterOpts{Namespace: "methodgate", Name: name, Help: help}, labels)
}

func (m *Metrics) gauges(name, help string, labels ...string) *prometheus.GaugeVec {
	return m.factory.NewGaugeVec(prometheus.GaugeOpts{Namespace: "methodgate", Name: name, Help: help}, labels)
}

// Watch adds the metrics that are read at each scrape.
func (m *Metrics) Watch(watched *proxy.Proxy, auditDropped, logDropped func() uint64) {
	gauge := func(name, help string, value func() int) {
		m.factory.NewGaugeFunc(prometheus.GaugeOpts{Namespace: "methodgate", Name: name, Help: help},
			func() float64 { return float64(value()) })
	}
	counter := func(name, help string, labels prometheus.Labels, value func() uint64) {
		m.factory.NewCounterFunc(prometheus.CounterOpts{Namespace: "methodgate", Name: name, Help: help, ConstLabels: labels},
			func() float64 { return float64(value()) })
	}
	gauge("open_connections", "WebSocket connections open now.", func() int { return watched.Stats().Connections })
	gauge("max_connections", "The limit on open connections.", func() int { return watched.Stats().MaxConnections })
	gauge("buffered_bytes", "Memory that messages being assembled hold now.", func() int { return watched.Stats().BufferedBytes })
	gauge("upstream_up", "1 if the gateway takes traffic, probed at each scrape.", func() int {
		ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
		defer cancel()
		if watched.Ready(ctx) != nil {
			return 0
		}
		return 1
	})
	for _, condition := range health.All() {
		const help = "1 while the named thing is wrong with the sidecar."
		labels := prometheus.Labels{"name": string(condition)}
		options := prometheus.GaugeOpts{Namespace: "methodgate", Name: "condition", Help: help, ConstLabels: labels}
		m.factory.NewGaugeFunc(options, func() float64 { return oneIf(watched.Health().Holds(condition)) })
	}
	gauge("requests_in_flight", "Requests on sockets that await the gateway's last answer.", watched.InFlight)
	m.registry.MustRegister(newConnectionCollector(watched))
	counter("wrong_credentials_total", "Wrong, expired or revoked keys, tokens and passwords, on the socket and on HTTP.", nil,
		func() uint64 { return watched.Stats().WrongCredentials })
	m.registry.MustRegister(newUsageCollector(watched.Usage), newAgentCollector(watched.UnsafeAgents))
	const bytesHelp = "Bytes read from WebSocket connections."
	counter("received_bytes_total", bytesHelp, prometheus.Labels{"from": "client"},
		func() uint64 { return watched.Stats().BytesFromClients })
	counter("received_bytes_total", bytesHelp, prometheus.Labels{"from": "gateway"},
		func() uint64 { return watched.Stats().BytesFromGateway })
	counter("upstream_errors_total", "Failures to reach the gateway, and connections that it lost.", nil,
		func() uint64 { return watched.Stats().UpstreamErrors })
	counter("panics_total", "Faults of the sidecar's own, each of which ended one connection or request.", nil,
		func() uint64 { return watched.Stats().Panics })
	counter("audit_dropped_total", "Audit lines lost because standard output did not take them.", nil, auditDropped)
	counter("log_dropped_total", "Log lines lost because standard error did not take them.", nil, logDropped)
}

// Handler serves the metrics.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 16})
}

// Reloads returns the function that records each reload of the named file.
func (m *Metrics) Reloads(file string) func(error) {
	failing := m.reloadFailing.WithLabelValues(file)
	successes := m.reloads.WithLabelValues(file, "success")
	failures := m.reloads.WithLabelValues(file, "failure")
	return func(err error) {
		if err != nil {
			failures.Inc()
			failing.Set(1)
			return
		}
		successes.Inc()
		failing.Set(0)
	}
}

// Observe counts one event.
func (m *Metrics) Observe(event *report.Event) {
	reason := string(event.Decision.Reason)
	switch event.Kind {
	case report.Request:
		m.request(event)
	case report.Handshake:
		m.handshakes.WithLabelValues(reason).Inc()
	case report.InvalidFrame:
		m.invalid.WithLabelValues(reason).Inc()
	case report.Close:
		m.closes.WithLabelValues(reason).Inc()
	case report.HTTP:
		m.http.WithLabelValues(string(event.Outcome), reason).Inc()
		m.keyRequest(m.table.Load(), event)
	case report.Leave, report.Change:
	}
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
