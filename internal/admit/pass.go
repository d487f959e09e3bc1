package admit

import (
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/usage"
)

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
	Body       rawjson.Pieces

	// BeforeAsking, if set, is called before the gate waits for the gateway.
	BeforeAsking func()
}

// A Pass is a confined caller's call, as it may be sent once [Gate.Clear] has returned nil.
type Pass struct {
	confine.Checked                   // for a request on the socket
	Placement       confine.Placement // for a completion
	Model           string            // likewise; empty to leave it to the gateway

	Runs  bool             // it may run the model
	Noted *refusal.Refusal // what a budget would have said, in observe mode
	Run   Run

	caller       *authn.Caller
	callsModel   bool
	turn         confine.Turn // without its message
	completion   *confine.Completion
	beforeAsking func()
}

// Waits reports whether the call is in line for a place, so that [Gate.Clear] may take a minute.
func (p *Pass) Waits() bool { return p.Run.place.Waits() }

// Budgeted reports whether the call holds a place under a budget, or waits for one.
func (p *Pass) Budgeted() bool { return p.Run.place != nil && p.caller.Budgeted() }

// Detach makes the pass independent of the call and its memory.
func (p *Pass) Detach() {
	p.Params = p.Params.Value().Object()
	p.beforeAsking = nil
}

// A Run is what a call holds while the gateway has it. The zero value is nothing. Its methods may be called again.
type Run struct {
	place *usage.Run
	unpin func()
}

// Holds reports whether it is anything.
func (r Run) Holds() bool { return r.place != nil || r.unpin != nil }

// Answered says whether the gateway has taken the call. runID is empty if it has named none.
func (r Run) Answered(taken bool, runID string) {
	r.place.Answered(taken, runID)
	r.release()
}

// Finished says that the gateway has sent all of the call's reply.
func (r Run) Finished() { r.place.Finished() }

// Withdraw says that the call will not be sent.
func (r Run) Withdraw() {
	r.place.Withdraw()
	r.release()
}

func (r Run) release() {
	if r.unpin != nil {
		r.unpin()
	}
}
