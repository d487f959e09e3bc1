package socket

import (
	"bytes"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"methodgate/frames"
	"methodgate/internal/admit"
	"methodgate/internal/confine"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/proxy/internal/events"
)

const (
	maxOpen        = 1024      // requests
	maxOpenIDBytes = 256 << 10 // in their ids together
	maxKnownRuns   = 256
	maxRunID       = 128 // bytes; the gateway's own are UUIDs
)

// confined is what a confined caller's connection must remember. The goroutine that
// reads the client calls open, and the other one answer.
//
// Each request goes to the gateway under an id of the sidecar's own. So the
// method that an answer belongs to, and with it the filter, does not depend on
// any id that the client chose.
type confined struct {
	subscriber *events.Subscriber // nil for a shared key
	waiting    atomic.Int32       // requests that have a ticket
	ringLevel  atomic.Int64       // of the budget, when the Control UI connected
	checksRing atomic.Bool

	mu        sync.Mutex // guards the rest
	lastID    uint64
	calls     map[uint64]call // that await an answer, by the sidecar's id
	idBytes   int             // in the clients' ids of those
	knownRuns []string        // run ids that the gateway chose, oldest first
}

// A call is a request that awaits its answer.
type call struct {
	confine.Call
	id frames.ID // the client's

	run            admit.Run
	holdsEvents    bool // it is a person's run
	subscription   subscription
	stoppedWaiting bool // it has stopped a run of which the gateway knows nothing
}

// A subscription says what a person's sessions.subscribe has asked for. The gateway is
// asked only for the listing, since it would send every person's events to each subscriber.
type subscription int

const (
	noSubscription subscription = iota
	withoutListing
	withListing
)

func newConfined() *confined { return &confined{calls: map[uint64]call{}} }

func (c *confined) hasRoom(id frames.ID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.calls) < maxOpen && c.idBytes+len(id) <= maxOpenIDBytes
}

// open records a request that has passed, and returns the message to send, with its new id.
func (c *confined) open(clientsID frames.ID, envelope rawjson.Object, plan *admit.Plan) (frames.ID, frames.Message) {
	opened := call{Call: plan.Call, id: bytes.Clone(clientsID), run: plan.Run, holdsEvents: c.subscriber != nil && plan.Runs}
	opened.stoppedWaiting = plan.StoppedWaiting
	params := plan.Params
	if c.subscriber != nil && plan.Method.Has(targets.Subscribes) {
		opened.subscription = withListing
		if len(envelope.Get("params").Object()) == 0 {
			opened.subscription = withoutListing
			params = params.With("limit", rawjson.Int(1))
		}
		envelope = envelope.With("method", rawjson.String("sessions.list"))
		c.subscriber.Subscribe()
	}
	if plan.Method.Has(targets.Question) {
		c.subscriber.RememberQuestion(params.Get("id").Text())
	}
	c.mu.Lock()
	c.lastID++
	id := c.lastID
	c.calls[id] = opened
	c.idBytes += len(opened.id)
	if opened.holdsEvents {
		c.subscriber.Asked(id)
	}
	c.mu.Unlock()
	sentID := rawjson.String(strconv.FormatUint(id, 10))
	envelope = envelope.Without("params").With("id", sentID)
	return frames.ID(sentID), frames.Message(envelope.PiecesWith("params", params))
}

// answer returns an answer as the client may see it, or nil if it is to no open request.
// What needs no change is not copied, so the result shares the envelope's memory.
func (c *confined) answer(view *confine.Confinement, envelope rawjson.Object) frames.Message {
	id, _ := strconv.ParseUint(string(envelope.Get("id").Unquoted()), 10, 64) // no call has the id 0
	call, ok := c.match(id, envelope.Get("payload"))
	if !ok {
		return nil
	}
	defer call.run.Relayed()
	if call.run.Holds() {
		call.run.Answered(envelope.Get("ok").IsTrue(), envelope.Get("payload").Get("runId").Text())
	}
	if call.holdsEvents {
		c.subscriber.Answering(id)
	}
	if call.Method.Runs {
		c.rememberRun(view.ChosenRun(envelope.Get("payload")))
	}
	envelope, refused := call.filter(view, envelope)
	if refused != nil {
		return frames.Message{frames.AppendError(nil, call.id, encodeRefusal(refused))}
	}
	if call.Method.Questions {
		for record := range envelope.Get("payload").Get("questions").Items() {
			c.subscriber.RememberQuestion(record.Get("id").Text())
		}
	}
	for i, member := range envelope {
		envelope[i].Value = view.Unprefix(member.Value)
		if !call.Method.Has(targets.Attachment) {
			envelope[i].Value = view.UnprefixLinks(envelope[i].Value)
		}
	}
	// The client's id goes back last, so that nothing in it is taken for a prefix.
	return frames.Message(envelope.With("id", rawjson.Value(call.id)).Pieces())
}

// filter returns the envelope of the call's answer as the client may see it.
func (c call) filter(view *confine.Confinement, envelope rawjson.Object) (rawjson.Object, *refusal.Refusal) {
	if envelope.Get("ok") == nil {
		return nil, confine.Unreadable()
	}
	if failure := envelope.Get("error"); failure != nil {
		envelope = envelope.With("error", view.Error(c.Call, failure))
	}
	payload := envelope.Get("payload")
	if payload == nil {
		return envelope, nil
	}
	if c.stoppedWaiting && payload.Get("aborted") != nil {
		payload = payload.Object().With("aborted", rawjson.Bool(true)).Value()
	}
	if c.subscription != noSubscription {
		subscribed := rawjson.Object{}.With("subscribed", rawjson.Bool(true))
		if c.subscription == withListing {
			subscribed = subscribed.With("list", payload)
		}
		payload = subscribed.Value()
	}
	payload, refused := view.Answer(c.Call, payload)
	return envelope.With("payload", payload), refused
}

// match finds the call that an answer is for, and closes it unless another answer follows.
func (c *confined) match(id uint64, payload rawjson.Value) (call, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	found, ok := c.calls[id]
	if !ok {
		return call{}, false
	}
	if !found.Method.Has(targets.Direct) || payload.Get("status").Text() != "accepted" {
		delete(c.calls, id)
		c.idBytes -= len(found.id)
	}
	return found, true
}

// rememberRun remembers a run id that the gateway chose, so that the client can abort that run.
func (c *confined) rememberRun(runID string) {
	if runID == "" || len(runID) > maxRunID {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if slices.Contains(c.knownRuns, runID) {
		return
	}
	if len(c.knownRuns) == maxKnownRuns {
		c.knownRuns = c.knownRuns[1:]
	}
	c.knownRuns = append(c.knownRuns, runID)
}

func (c *confined) knowsRun(runID string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Contains(c.knownRuns, runID)
}
