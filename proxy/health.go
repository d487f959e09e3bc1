package proxy

import (
	"slices"

	"methodgate/internal/report/health"
)

// A Condition is something that is wrong with a running proxy, until it is put right.
type Condition struct {
	Name    string // such as feed_down
	Message string // what it means for the proxy's users
	Holds   bool
}

// Conditions lists every condition, each before those that it can cause.
func (p *Proxy) Conditions() []Condition {
	var all []Condition
	holding := p.report.Health.Holding()
	for _, condition := range health.All() {
		all = append(all, Condition{Name: string(condition), Message: condition.Message(), Holds: slices.Contains(holding, condition)})
	}
	return all
}

// SetPolicyError says why the policy in force is not the one that its owner has written, or with nil that it is.
func (p *Proxy) SetPolicyError(err error) { p.report.Health.Set(health.PolicyStale, err) }

// An UnsafeAgent is one whose keys cannot start runs, because of a setting of the gateway's.
type UnsafeAgent struct {
	Agent   string
	Setting string
	Fix     string
}

// UnsafeAgents lists up to 100 of them, each with the first setting that is at fault.
func (p *Proxy) UnsafeAgents() (all []UnsafeAgent) {
	for _, found := range p.agents.Unsafe() {
		all = append(all, UnsafeAgent{Agent: found.Agent, Setting: found.Finding.Setting, Fix: found.Finding.Fix})
	}
	return all
}
