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
	confinement *confine.Confinement

	mu      sync.Mutex // guards the rest
	lastID  uint64
	calls   map[string]call // that await an answer, by the sidecar's id
	idBytes int             // in the clients' ids of those
	heard   []string        // run ids that the gateway chose, oldest first
}

// A call is a request that awaits its answer.
type call struct {
	id     frames.ID // the client's
	method *targets.Method
}

// A checkedRequest has passed check, and is ready for open.
type checkedRequest struct {
	call     call
	envelope rawjson.Object
	narrow   []string // the sessions to ask the gateway about
}

func newConfined(confinement *confine.Confinement) *confined {
	return &confined{confinement: confinement, calls: map[string]call{}}
}

// check judges the params of a message, which request has scanned and the policy allowed.
func (c *confined) check(request *frames.Request, message frames.Message) (checkedRequest, *denial) {
	method := targets.Lookup(request.Method)
	envelope := rawjson.Pieces(message).Join().Object()
	if method == nil || envelope == nil {
		const problem = "method is not available to a key that is bound to an agent"
		return checkedRequest{}, forbid(authz.OutsideAgent, problem, agentRule)
	}
	params, refusal := c.confinement.Request(method, envelope.Get("params"), c.hasHeard)
	if refusal != nil {
		return checkedRequest{}, forbid(authz.OutsideAgent, refusal.Error(), agentRule)
	}
	if !c.hasRoom(request.ID) {
		return checkedRequest{}, postpone(report.TooManyOpen, "too many requests await an answer", agentRule, time.Second)
	}
	checked := checkedRequest{
		call:     call{id: bytes.Clone(request.ID), method: method},
		envelope: envelope.With("params", params.Params.Value()),
		narrow:   params.Narrow,
	}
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
	id := strconv.FormatUint(c.lastID, 10)
	c.calls[id] = request.call
	c.idBytes += len(request.call.id)
	c.mu.Unlock()
	return frames.Message(request.envelope.With("id", rawjson.String(id)).Pieces())
}

// answer returns an answer as the client may see it, or nil if it is to no open request.
func (c *confined) answer(id frames.ID, message frames.Message) frames.Message {
	envelope := rawjson.Pieces(message).Join().Object()
	payload := envelope.Get("payload")
	head := payload.Pick("status", "runId")
	call, ok := c.match(id.Text(), head.Get("status").Text())
	if !ok {
		return nil
	}
	c.hear(head.Get("runId"))
	readable := envelope.Get("ok") != nil
	if payload != nil {
		payload = c.confinement.Answer(call.method, payload)
		envelope = envelope.With("payload", payload)
		readable = readable && payload != nil
	}
	if !readable {
		failure := &frames.Error{Code: frames.Unavailable, Message: "the gateway's answer could not be read"}
		return frames.Message{frames.AppendError(nil, call.id, failure)}
	}
	// The client's id goes back last, so that nothing in it is taken for a run's prefix.
	rest := c.confinement.Unprefix(envelope.Without("type", "id").Value())
	rest[0] = ','
	return frames.Message{[]byte(`{"type":"res","id":`), call.id, rest}
}

// match finds the call that an answer is for, and closes it unless another answer follows.
func (c *confined) match(id, status string) (call, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	found, ok := c.calls[id]
	if !ok {
		return call{}, false
	}
	if found.method.Name != "agent" || status != "accepted" {
		delete(c.calls, id)
		c.idBytes -= len(found.id)
	}
	return found, true
}

// event returns an event as the client may see it, or nil.
func (c *confined) event(name []byte, message frames.Message) frames.Message {
	envelope := rawjson.Pieces(message).Join().Object()
	payload, ok := c.confinement.Event(name, envelope.Get("payload"))
	if !ok {
		return nil
	}
	if payload != nil {
		c.hear(payload.Get("runId"))
		envelope = envelope.With("payload", payload)
	}
	return frames.Message{c.confinement.Unprefix(envelope.Value())}
}

// hear remembers a run id that the gateway chose, so that the client can abort that run.
func (c *confined) hear(value rawjson.Value) {
	id := value.Unquoted()
	if !c.confinement.ChoseRun(id) || len(id) > maxRunID {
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
