package intercept

import (
	"bytes"
	"slices"
	"strconv"
	"sync"

	"methodgate/frames"
	"methodgate/internal/binding"
	"methodgate/internal/rawjson"
)

const (
	maxOpen        = 1024      // requests
	maxOpenIDBytes = 256 << 10 // in their ids together
	maxHeardRuns   = 256
	maxRunID       = 128 // bytes; the gateway's own are UUIDs
)

// bound is the state of a connection whose key is bound to an agent.
//
// Each request goes to the gateway under an id of the sidecar's own. So the
// method that an answer belongs to, and with it the filter, does not depend on
// any id that the client chose.
type bound struct {
	agent *binding.Agent

	mu      sync.Mutex
	lastID  uint64
	open    map[string]call // by the sidecar's id
	idBytes int
	heard   []string // run ids that the gateway chose, oldest first
}

type call struct {
	id     frames.ID // the client's
	method *binding.Method
	twice  bool // it may first be answered with the status "accepted"
}

// A Request has passed Check, and is ready for Open.
type Request struct {
	call
	envelope rawjson.Object
}

// Check judges the params of m, which req has scanned and the policy allowed.
func (b *bound) Check(req *frames.Request, m frames.Message) (Request, *binding.Refusal) {
	method, envelope := binding.Lookup(req.Method), rawjson.Pieces(m).Join().Object()
	if method == nil || envelope == nil {
		return Request{}, &binding.Refusal{Field: "method", Problem: "is not available to a key that is bound to an agent"}
	}
	params, refusal := b.agent.Params(method, envelope.Get("params"), func(runID string) bool {
		b.mu.Lock()
		defer b.mu.Unlock()
		return slices.Contains(b.heard, runID)
	})
	if refusal != nil {
		return Request{}, refusal
	}
	return Request{call{bytes.Clone(req.ID), method, string(req.Method) == "agent"}, envelope.With("params", params.Value())}, nil
}

// HasRoom reports whether the request can be opened now.
func (b *bound) HasRoom(r Request) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.open) < maxOpen && b.idBytes+len(r.id) <= maxOpenIDBytes
}

// Open records the request, and returns the message to send.
func (b *bound) Open(r Request) frames.Message {
	b.mu.Lock()
	b.lastID++
	id := strconv.FormatUint(b.lastID, 10)
	b.open[id], b.idBytes = r.call, b.idBytes+len(r.id)
	b.mu.Unlock()
	return frames.Message(r.envelope.With("id", rawjson.String(id)).Pieces())
}

// answer returns an answer as the client may see it, or nil if it is to no open request.
func (b *bound) answer(id frames.ID, m frames.Message) frames.Message {
	envelope := rawjson.Pieces(m).Join().Object()
	payload := envelope.Get("payload")
	head := payload.Pick("status", "runId")
	c, ok := b.match(id.Text(), head.Get("status").Text() == "accepted")
	if !ok {
		return nil
	}
	b.hear(head.Get("runId"))
	if payload != nil {
		payload = b.agent.Answer(c.method, payload)
		envelope = envelope.With("payload", payload)
	}
	if envelope.Get("ok") == nil || payload == nil && slices.ContainsFunc(envelope, isPayload) {
		return frames.Message{frames.AppendError(nil, c.id, &frames.Error{Code: frames.Unavailable, Message: "the gateway's answer could not be read"})}
	}
	// The client's id goes back last, so that nothing in it is taken for a run's prefix.
	rest := b.agent.Unprefix(envelope.Without("type", "id").Value())
	rest[0] = ','
	return frames.Message{[]byte(`{"type":"res","id":`), c.id, rest}
}

func isPayload(m rawjson.Member) bool { return string(m.Name) == "payload" }

func (b *bound) match(id string, accepted bool) (call, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	c, ok := b.open[id]
	if ok && (!c.twice || !accepted) {
		delete(b.open, id)
		b.idBytes -= len(c.id)
	}
	return c, ok
}

// event returns an event as the client may see it, or nil.
func (b *bound) event(name []byte, m frames.Message) frames.Message {
	envelope := rawjson.Pieces(m).Join().Object()
	payload, ok := b.agent.Event(name, envelope.Get("payload"))
	if !ok {
		return nil
	}
	if payload != nil {
		b.hear(payload.Get("runId"))
		envelope = envelope.With("payload", payload)
	}
	return frames.Message{b.agent.Unprefix(envelope.Value())}
}

// hear remembers a run id that the gateway chose, so that the client can abort that run.
func (b *bound) hear(value rawjson.Value) {
	id := value.Unquoted()
	if !b.agent.ChoseRun(id) || len(id) > maxRunID {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if !slices.Contains(b.heard, string(id)) {
		b.heard = append(b.heard[max(0, len(b.heard)+1-maxHeardRuns):], string(id))
	}
}
