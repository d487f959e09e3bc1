// Package admit takes a call that the policy allows through every later step, in one order
// for both wires:
//
//  1. Is it the caller's own agent and session? (package confine)
//  2. Is there anything left of their budget?
//  3. Are they, and then their key, within the rate?
//  4. Does the gateway say that the session is fit for them?
//  5. Is there a place for one more run of theirs?
//
// A refusal for a user's own fault comes before the key's rate is touched, and the rate comes
// before the gateway is asked anything. The package knows nothing of frames or of HTTP.
package admit

import (
	"context"
	"sync/atomic"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/targets"
	"methodgate/internal/upstream"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/report"
	"methodgate/proxy/internal/usage"
)

// Config is what a [Gate] needs.
type Config struct {
	Gateway *upstream.Gateway
	Ledger  *usage.Ledger
	Report  *report.Reporter
	Observe bool // note what a budget would refuse, and let it through
}

// A Gate is safe for concurrent use.
type Gate struct {
	config   Config
	rates    *rates
	rows     *rowCache
	stopping atomic.Bool
}

// New returns a gate that is open.
func New(config Config) *Gate { return &Gate{config: config, rates: newRates(), rows: newRowCache()} }

// Stop makes the gate refuse every new call.
func (g *Gate) Stop() { g.stopping.Store(true) }

// Stopping reports whether Stop has been called.
func (g *Gate) Stopping() bool { return g.stopping.Load() }

// A Call is what a confined caller asks for. The zero value only counts toward the rate.
type Call struct {
	// A request on the socket.
	Method []byte
	Params rawjson.Value           // nil if it has none
	Heard  func(runID string) bool // whether the gateway chose that id, and told this connection
	Local  bool                    // the sidecar answers it itself

	// A request on an OpenAI route.
	Completion *confine.Completion
	Embeddings bool

	// BeforeAsking, if set, is called before the gate waits for the gateway.
	BeforeAsking func()
}

// A Pass is a confined caller's call as it may be sent.
type Pass struct {
	confine.Checked                   // for a request on the socket
	Placement       confine.Placement // for a completion

	Runs  bool             // it may run the model
	Noted *refusal.Refusal // what a budget would have said, in observe mode

	Run Run
}

// A Run is a call's place under a budget. The zero value is none.
type Run struct{ place *usage.Run }

// Answered says that the gateway has taken the call, or refused it, or finished it. It may be called again.
func (r Run) Answered() { r.place.Answered() }

// Count admits a call that goes as it came, and so has only the rate to pass. It allocates nothing.
func (g *Gate) Count(caller *authn.Caller) *refusal.Refusal {
	if g.Stopping() && caller.Who.Role != authz.Node { // a node's requests are answers in flight
		return refusal.Postpone(report.Stopping, "methodgate is stopping").By("shutdown")
	}
	return g.rates.take(caller)
}

// Admit returns a pass or a refusal, for a caller who has a confinement.
func (g *Gate) Admit(ctx context.Context, caller *authn.Caller, call *Call) (*Pass, *refusal.Refusal) {
	pass, wanted, refused := confineCall(caller.Confinement, call)
	if refused != nil {
		return nil, refused
	}
	if wanted != nil {
		if refused := g.enforce(pass, g.config.Ledger.Check(caller, *wanted)); refused != nil {
			return nil, refused
		}
	}
	if refused := g.Count(caller); refused != nil || call.Local {
		return nil, refused
	}
	if refused := g.checkSessions(ctx, caller, call, pass); refused != nil {
		return nil, refused
	}
	if wanted != nil && pass.Noted == nil {
		pass.Run.place, refused = g.config.Ledger.Admit(ctx, caller, *wanted)
	}
	if refused := g.enforce(pass, refused); refused != nil {
		return nil, refused
	}
	return pass, nil
}

// enforce returns a budget's refusal, unless the gate only observes.
func (g *Gate) enforce(pass *Pass, refused *refusal.Refusal) *refusal.Refusal {
	if refused != nil && g.config.Observe {
		pass.Noted = refused
		return nil
	}
	return refused
}

// confineCall also returns what the call wants of a budget, or nil if it costs nothing.
func confineCall(confinement *confine.Confinement, call *Call) (pass *Pass, wanted *usage.Request, refused *refusal.Refusal) {
	pass = &Pass{}
	switch {
	case call.Embeddings:
		return pass, &usage.Request{Unreported: "embeddings"}, nil
	case call.Completion != nil:
		pass.Runs = true
		pass.Placement, refused = confinement.Place(*call.Completion)
		if !pass.Placement.Fresh {
			pass.Narrow = []string{pass.Placement.SessionKey}
		}
		return pass, &usage.Request{SessionKey: pass.Placement.SessionKey}, refused
	case call.Method == nil, string(call.Method) == authz.WhoAmI:
		return pass, nil, nil
	}
	method := targets.Lookup(call.Method)
	if method == nil {
		const problem = "method is not available to a key that is bound to an agent"
		return nil, nil, refusal.Forbid(authz.OutsideAgent, problem).By(confine.Rule)
	}
	pass.Checked, refused = confinement.Request(method, call.Params, call.Heard)
	if refused != nil {
		return nil, nil, refused
	}
	runs, sessionKey, message := pass.Turn()
	pass.Runs = runs
	stops := method.Name == "chat.send" && string(message) == `"/stop"` // which no other method takes for a command
	if !runs || stops || call.Local {
		return pass, nil, nil
	}
	return pass, &usage.Request{SessionKey: sessionKey, Message: message}, nil
}
