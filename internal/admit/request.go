package admit

import (
	"cmp"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/upstream"
	"methodgate/internal/usage"
)

// A Request is what a client asks for, as its wire has decoded it.
type Request struct {
	Caller  *authn.Caller        // nil on HTTP with no valid key
	Current func() *authn.Caller // who that is under the policy in force; needed for a bound key
	Event   *report.Event        // the start of its record

	// A request on the socket.
	Method     []byte
	Params     func() rawjson.Value // called only for a key that needs them; if nil, the method is judged alone
	Size       int                  // of the message, in bytes; needed for a bound key
	HasHandler bool                 // the sidecar answers the method itself
	HasStub    bool                 // it has an answer that is true for a bound key's Control UI, should the policy refuse
	Connection *Connection          // needed for a bound key

	HTTP *HTTP // nil on the socket
}

// A Connection is what the gate needs of a bound key's WebSocket. Only the goroutine that reads the client passes it in.
type Connection struct {
	KnowsRun func(id string) bool // whether the gateway chose that id, and told this connection
	HasRoom  func() bool          // for one more request that awaits its answer
	Flush    func()               // called before the gate waits for the gateway

	lastRun  <-chan struct{} // closed once the latest request that waited for a run's slot has gone on
	lastCall <-chan struct{} // the same for the latest that waited only for a request's slot
	recorded []int           // the methods for which the Control UI's refusal has been recorded, by their index
}

// flush may be called on nil.
func (c *Connection) flush() {
	if c != nil && c.Flush != nil {
		c.Flush()
	}
}

// An Action is what a wire is to do with a request.
type Action int

// The actions.
const (
	Refuse  Action = iota
	Forward        // as it came
	Rewrite        // as the plan says
	Answer         // in the gateway's place
	Stub           // the same, with the answer for a bound key's Control UI
	Reply          // with what the plan has
	Wait           // for the ticket
)

// A Decision is the gate's. The zero value refuses.
type Decision struct {
	Action  Action
	Grounds authz.Decision   // the policy's, for the record
	Refusal *refusal.Refusal // if the action is not Refuse, it is what observe mode has let pass
	Plan    *Plan            // for a bound key; a refusal keeps it, if the request got as far
	Ticket  *Ticket          // with the action Wait

	Credentials Treatment // on HTTP
}

// refuseIf reports whether there was a refusal.
func (d *Decision) refuseIf(refused *refusal.Refusal) bool {
	if refused != nil {
		d.Action = Refuse
		d.Refusal = refused
	}
	return refused != nil
}

// A Plan says how a bound key's request goes to the gateway.
type Plan struct {
	confine.Checked                 // on the socket
	Session         confine.Session // on HTTP, of a completion or of a file
	Model           string          // of a completion or of embeddings; empty to leave it to the gateway

	Runs           bool // it may start a run
	Run            Run
	StoppedWaiting bool // it has stopped a run that had yet to reach the gateway

	// With the action Reply: the payload, or the error that the gateway has given.
	Payload rawjson.Value
	Failure *upstream.Rejection

	callsModel  bool
	chosenModel string         // by the params or the session; empty for the agent's default
	demand      *usage.Request // nil if it costs no person anything
}

// sessionKey returns the gateway's key for the session that the request is about.
func (p *Plan) sessionKey() string { return cmp.Or(p.Session.Key, p.SessionKey()) }

func (p *Plan) stops() bool { return p.Method != nil && p.Stops() }

// A Run is what a request holds while the gateway has it. The zero value is nothing. Its methods may be called again.
type Run struct {
	slot    *usage.Run
	request *requestSlot
	unlock  func()
}

// Holds reports whether it needs [Run.Answered].
func (r Run) Holds() bool { return r.slot != nil || r.unlock != nil }

// Answered says whether the gateway has accepted the request. runID is empty if it has named none.
func (r Run) Answered(accepted bool, runID string) {
	r.slot.Answered(accepted, runID)
	r.unlockSession()
}

// Relayed says that the gateway has answered, and that the sidecar has no more to ask it about that answer.
func (r Run) Relayed() { r.request.release() }

// Stopped returns why the sidecar has had the run stopped, or nil.
func (r Run) Stopped() *refusal.Refusal { return r.slot.Stopped() }

// Finished says that the gateway has sent all of the reply.
func (r Run) Finished() { r.slot.Finished() }

// Withdraw says that the request will not be sent.
func (r Run) Withdraw() {
	r.slot.Withdraw()
	r.request.release()
	r.unlockSession()
}

func (r Run) unlockSession() {
	if r.unlock != nil {
		r.unlock()
	}
}
