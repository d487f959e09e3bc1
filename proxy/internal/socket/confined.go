package socket

import (
	"bytes"
	"slices"
	"strconv"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/targets"
	"methodgate/proxy/internal/report"
	"methodgate/proxy/internal/usage"
)

const (
	maxOpen        = 1024      // requests
	maxOpenIDBytes = 256 << 10 // in their ids together
	maxHeardRuns   = 256
	maxRunID       = 128 // bytes; the gateway's own are UUIDs
)

// agentRule names a confinement in the record of a refusal.
const agentRule = "key agent"

// confined is what a confined caller's connection must remember. The goroutine that
// reads the client calls check and open, and the other one answer and event.
//
// Each request goes to the gateway under an id of the sidecar's own. So the
// method that an answer belongs to, and with it the filter, does not depend on
// any id that the client chose.
type confined struct {
	person *person // nil for a shared key

	mu      sync.Mutex // guards the rest
	lastID  uint64
	calls   map[uint64]call // that await an answer, by the sidecar's id
	idBytes int             // in the clients' ids of those
	heard   []string        // run ids that the gateway chose, oldest first
}

// A call is a request that awaits its answer.
type call struct {
	confine.Call
	id frames.ID // the client's

	run          *usage.Run // nil unless it holds a place under a budget
	holdsEvents  bool       // it is a person's run
	subscription subscription
}

// A subscription says what a person's sessions.subscribe has asked for. The gateway is
// asked only for the listing, since it would send every person's events to each subscriber.
type subscription int

const (
	noSubscription subscription = iota
	withoutListing
	withListing
)

// A checkedRequest has passed check, and is ready for open.
type checkedRequest struct {
	confine.Checked
	call     call
	envelope rawjson.Object // without the params
}

func newConfined() *confined { return &confined{calls: map[uint64]call{}} }

// check judges the params of a message, which request has scanned and the policy allowed.
func (c *confined) check(confinement *confine.Confinement, request *frames.Request, message frames.Message) (checkedRequest, *denial) {
	method := targets.Lookup(request.Method)
	envelope := rawjson.Pieces(message).Join().Object()
	if method == nil || envelope == nil {
		const problem = "method is not available to a key that is bound to an agent"
		return checkedRequest{}, forbid(authz.OutsideAgent, problem, agentRule)
	}
	params, refusal := confinement.Request(method, envelope.Get("params"), c.hasHeard)
	if refusal != nil {
		return checkedRequest{}, forbid(authz.OutsideAgent, refusal.Error(), agentRule)
	}
	if !c.hasRoom(request.ID) {
		return checkedRequest{}, postpone(report.TooManyOpen, "too many requests await an answer", agentRule, time.Second)
	}
	checked := checkedRequest{Checked: params, call: call{Call: params.Call, id: bytes.Clone(request.ID)}}
	if c.person != nil && method.Name == "sessions.subscribe" {
		checked.call.subscription = withListing
		if len(envelope.Get("params").Object()) == 0 {
			checked.call.subscription = withoutListing
			checked.Params = checked.Params.With("limit", rawjson.Int(1))
		}
		envelope = envelope.With("method", rawjson.String("sessions.list"))
	}
	checked.envelope = envelope.Without("params")
	return checked, nil
}

func (c *confined) hasRoom(id frames.ID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.calls) < maxOpen && c.idBytes+len(id) <= maxOpenIDBytes
}

// open records the request, and returns the message to send.
func (c *confined) open(request checkedRequest) frames.Message {
	c.mu.Lock()
	c.lastID++
	id := c.lastID
	c.calls[id] = request.call
	c.idBytes += len(request.call.id)
	c.mu.Unlock()
	if request.call.holdsEvents {
		c.person.outbox.asked(id)
	}
	if request.call.subscription != noSubscription {
		c.person.subscribed.Store(true)
	}
	envelope := request.envelope.With("id", rawjson.String(strconv.FormatUint(id, 10)))
	return frames.Message(envelope.PiecesWith("params", request.Params))
}

// answer returns an answer as the client may see it, or nil if it is to no open request.
// What needs no change is not copied, so the result shares the envelope's memory.
func (c *confined) answer(confinement *confine.Confinement, envelope rawjson.Object) frames.Message {
	id, _ := strconv.ParseUint(string(envelope.Get("id").Unquoted()), 10, 64) // no call has the id 0
	call, ok := c.match(id, envelope.Get("payload"))
	if !ok {
		return nil
	}
	call.run.Answered()
	if call.holdsEvents {
		c.person.answering = append(c.person.answering, id)
	}
	if call.Method.Runs {
		c.hear(confinement, envelope.Get("payload").Get("runId"))
	}
	envelope, failure := call.filter(confinement, envelope)
	if failure != nil {
		return frames.Message{frames.AppendError(nil, call.id, &frames.Error{Code: frames.Code(failure.Code), Message: failure.Message})}
	}
	for i, member := range envelope {
		envelope[i].Value = confinement.Unprefix(member.Value)
	}
	// The client's id goes back last, so that nothing in it is taken for a prefix.
	return frames.Message(envelope.With("id", rawjson.Value(call.id)).Pieces())
}

// filter returns the envelope of the call's answer as the client may see it.
func (c call) filter(confinement *confine.Confinement, envelope rawjson.Object) (rawjson.Object, *confine.Failure) {
	if envelope.Get("ok") == nil {
		return nil, confine.Unreadable()
	}
	if gateways := envelope.Get("error"); gateways != nil {
		if failure := confinement.Error(c.Call, gateways); failure != nil {
			return nil, failure
		}
	}
	payload := envelope.Get("payload")
	if payload == nil {
		return envelope, nil
	}
	if c.subscription != noSubscription {
		subscribed := rawjson.Object{}.With("subscribed", rawjson.Bool(true))
		if c.subscription == withListing {
			subscribed = subscribed.With("list", payload)
		}
		payload = subscribed.Value()
	}
	payload, failure := confinement.Answer(c.Call, payload)
	return envelope.With("payload", payload), failure
}

// match finds the call that an answer is for, and closes it unless another answer follows.
func (c *confined) match(id uint64, payload rawjson.Value) (call, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	found, ok := c.calls[id]
	if !ok {
		return call{}, false
	}
	if found.Method.Name != "agent" || payload.Get("status").Text() != "accepted" {
		delete(c.calls, id)
		c.idBytes -= len(found.id)
	}
	return found, true
}

// event returns an event as the client may see it, or nil. It changes envelope.
func (c *confined) event(confinement *confine.Confinement, name []byte, envelope rawjson.Object) []byte {
	payload, ok := confinement.Event(name, envelope.Get("payload"))
	if !ok {
		return nil
	}
	if payload != nil {
		c.hear(confinement, payload.Get("runId"))
		envelope = envelope.With("payload", payload)
	}
	return confinement.Unprefix(envelope.Value())
}

// hear remembers a run id that the gateway chose, so that the client can abort that run.
func (c *confined) hear(confinement *confine.Confinement, value rawjson.Value) {
	id := value.Unquoted()
	if !confinement.ChoseRun(id) || len(id) > maxRunID {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if slices.Contains(c.heard, string(id)) {
		return
	}
	if len(c.heard) == maxHeardRuns {
		c.heard = c.heard[1:]
	}
	c.heard = append(c.heard, string(id))
}

func (c *confined) hasHeard(runID string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Contains(c.heard, runID)
}
