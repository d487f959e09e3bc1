package proxy

import (
	"methodgate/internal/admit/agentcheck"
	"methodgate/internal/report/health"
	"methodgate/internal/upstream/feed"
	"methodgate/internal/usage"
)

// Health returns what is wrong with the proxy.
func (p *Proxy) Health() *health.Board { return p.report.Health }

// UnsafeAgents lists up to 100 agents whose keys cannot start runs, each with the first setting that is at fault.
func (p *Proxy) UnsafeAgents() []agentcheck.Unsafe { return p.agents.Unsafe() }

// Usage returns what each private and per-user key of the policy has spent.
func (p *Proxy) Usage() usage.Summary { return p.people.ledger.Summary(feed.Keys(p.Policy())) }
