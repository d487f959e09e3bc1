// Package admit takes a call that the policy allows through every later step, in one order
// for both wires:
//
//  1. Is it the caller's own agent and session? (package confine)
//  2. Is there anything left of their budget?
//  3. Are they, and then their key, within the rate?
//  4. Is there a place for one more run of theirs? It may wait for one.
//  5. Does the gateway say that the session is fit for them, and will it run one of their models?
//
// A refusal for a user's own fault comes before the key's rate is touched, and the rate comes
// before the gateway is asked anything. The package knows nothing of frames or of HTTP.
package admit

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync/atomic"

	"methodgate/authz"
	"methodgate/internal/admit/agentcheck"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/confine/targets"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/internal/usage"
)

// Config is what a [Gate] needs.
type Config struct {
	Gateway *upstream.Gateway
	Ledger  *usage.Ledger
	Agents  *agentcheck.Monitor
	Report  *report.Reporter
	Observe bool // note what a budget would refuse, and let it through
}

// A Gate is safe for concurrent use.
type Gate struct {
	config   Config
	rates    *rates
	rows     *rowCache
	pins     pins
	stopping atomic.Bool
}

// New returns a gate that is open.
func New(config Config) *Gate {
	return &Gate{config: config, rates: newRates(), rows: newRowCache(), pins: pins{held: map[string]int{}}}
}

// Stop makes the gate refuse every new call.
func (g *Gate) Stop() { g.stopping.Store(true) }

// Stopping reports whether Stop has been called.
func (g *Gate) Stopping() bool { return g.stopping.Load() }

// Count admits a call that goes as it came, and so has only the rate to pass. It allocates nothing.
func (g *Gate) Count(caller *authn.Caller) *refusal.Refusal {
	if g.Stopping() && caller.Who.Role != authz.Node { // a node's requests are answers in flight
		return refusal.Postpone(report.Stopping, "methodgate is stopping").By("shutdown")
	}
	return g.rates.take(caller)
}

// Admit takes the call of a caller who has a confinement as far as it can without waiting. A pass
// then needs [Gate.Clear], unless the call is local.
func (g *Gate) Admit(caller *authn.Caller, call *Call) (*Pass, *refusal.Refusal) {
	pass := &Pass{caller: caller, completion: call.Completion, beforeAsking: call.BeforeAsking}
	wanted, refused := pass.confine(call)
	if refused != nil {
		return nil, refused
	}
	if wanted != nil {
		if refused := g.enforce(pass, g.config.Ledger.Check(caller, *wanted)); refused != nil {
			return nil, refused
		}
	}
	if refused := g.Count(caller); refused != nil {
		return nil, refused
	}
	if wanted != nil {
		pass.Run.place, refused = g.config.Ledger.Admit(caller, *wanted, !g.config.Observe)
	}
	if refused := g.enforce(pass, refused); refused != nil {
		return nil, refused
	}
	return pass, nil
}

// Clear waits for the pass's place, and asks the gateway what only that knows. current returns who
// the caller is by then.
func (g *Gate) Clear(ctx context.Context, pass *Pass, current func() *authn.Caller) (refused *refusal.Refusal) {
	cleared := false
	defer func() {
		if !cleared {
			pass.Run.Withdraw()
		}
	}()
	if refused := pass.Run.place.Await(ctx); refused != nil {
		return refused
	}
	if refused := pass.judgeAgain(current()); refused != nil {
		return refused
	}
	refused = g.checkSessions(ctx, pass, current())
	cleared = refused == nil
	return refused
}

// judgeAgain holds a call that may have waited to the policy that is now in force. A pass has its
// params only as they were rewritten, so a call is sent back if the rules for those have changed.
func (p *Pass) judgeAgain(now *authn.Caller) *refusal.Refusal {
	if now == p.caller {
		return nil
	}
	if !slices.Equal(now.Confinement.Models, p.caller.Confinement.Models) {
		return refusal.Postpone(confine.OutsideModels, "this key's models have just changed; try again").By("key models")
	}
	if p.Method == nil { // a request on HTTP, which its lease ends
		return nil
	}
	method := p.Method.Name
	if decision := now.Decide([]byte(method)); !decision.Allow {
		return refusal.Of(decision)
	}
	rules := now.Who.Key.Params()[method]
	if rules != nil && !maps.EqualFunc(rules, p.caller.Who.Key.Params()[method], slices.Equal) {
		return refusal.Postpone(authz.OutsideParams, "this key's rules for params have just changed; try again").By("key params")
	}
	return nil
}

// enforce returns a budget's refusal, unless the gate only observes.
func (g *Gate) enforce(pass *Pass, refused *refusal.Refusal) *refusal.Refusal {
	if refused != nil && g.config.Observe {
		pass.Noted = cmp.Or(pass.Noted, refused)
		return nil
	}
	return refused
}

// confine fills the pass in, and returns what the call wants of a budget, or nil if that is nothing.
func (p *Pass) confine(call *Call) (wanted *usage.Request, refused *refusal.Refusal) {
	confinement := p.caller.Confinement
	switch {
	case call.Embeddings:
		p.callsModel = true
		return &usage.Request{Unreported: "embeddings"}, nil
	case call.Completion != nil:
		return p.place(call)
	case call.Method == nil, string(call.Method) == authz.WhoAmI:
		return nil, nil
	}
	method := targets.Lookup(call.Method)
	if method == nil {
		const problem = "method is not available to a key that is bound to an agent"
		return nil, refusal.Forbid(authz.OutsideAgent, problem).By(confine.Rule)
	}
	p.Checked, refused = confinement.Request(method, call.Params, call.Heard)
	if refused != nil {
		return nil, refused
	}
	turn := p.Turn()
	p.Runs = turn.Runs
	p.turn = confine.Turn{Runs: turn.Runs, SessionKey: turn.SessionKey}
	p.callsModel = p.CallsModel()
	if !turn.Runs || p.Stops() || call.Local || !confinement.IsPerson() {
		return nil, nil
	}
	prompt := usage.Size(turn.Message) + usage.Size(p.Params.Get("extraSystemPrompt"))
	return &usage.Request{
		SessionKey: turn.SessionKey,
		RunID:      turn.RunID,
		Message:    turn.Message,
		Prompt:     prompt,
		Bytes:      len(call.Params),
	}, nil
}

func (p *Pass) place(call *Call) (wanted *usage.Request, refused *refusal.Refusal) {
	p.Runs = true
	p.callsModel = true
	p.Placement, refused = p.caller.Confinement.Place(*call.Completion)
	p.turn = confine.Turn{Runs: true, SessionKey: p.Placement.SessionKey}
	if !p.Placement.Fresh {
		p.Narrow = []string{p.Placement.SessionKey}
	}
	if refused != nil || !p.caller.Confinement.IsPerson() {
		return nil, refused
	}
	body := call.Body.Join()
	return &usage.Request{SessionKey: p.Placement.SessionKey, Prompt: usage.Size(body), Bytes: len(body)}, nil
}
