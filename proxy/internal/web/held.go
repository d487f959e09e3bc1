package web

import (
	"bytes"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"

	"methodgate/frames"
	"methodgate/internal/authn"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/proxy/internal/httperror"
	"methodgate/proxy/internal/memory"
)

// A heldBody is a confined caller's JSON body, read whole into the pool's memory,
// since any part of it may name a session. Reading it gives the body for the gateway.
type heldBody struct {
	user, safetyIdentifier, previousResponse, model rawjson.Value // nil if absent

	unknown rawjson.Span // the name safety_identifier, which the gateway's /v1/responses refuses
	text    rawjson.Pieces
	end     int // of the last member, or 0 if there is none
	source  *body
	done    <-chan struct{}
	evicted atomic.Bool

	mu       sync.Mutex // guards the rest: the transport reads and closes on a goroutine of its own
	assembly memory.Assembly
	unsent   net.Buffers
}

// holdBody reads and scans the request's body. Serve gives its memory back at the latest.
func (s *Server) holdBody(exchange *exchange, caller *authn.Caller) (*heldBody, *refusal.Refusal) {
	held := &heldBody{source: exchange.body, done: exchange.out.Context().Done()}
	held.assembly = memory.Assembly{Pool: s.config.Memory, Owner: held}
	exchange.held = held
	err := held.fill(min(exchange.in.ContentLength, int64(s.config.MaxBodyBytes)), caller.Holder().Account())
	if errors.Is(err, memory.ErrNoMemory) || held.evicted.Load() {
		return nil, refusal.Postpone(report.NoMemory, "the body came too slowly while others wait for memory")
	}
	if err != nil {
		return nil, exchange.body.fault()
	}
	if !held.scan() {
		return nil, httperror.BadRequest(refusal.Invalid, "the body must be one JSON object, with safety_identifier once at most")
	}
	return held, nil
}

// fill reads the body. declared is its length, or -1.
func (h *heldBody) fill(declared int64, account string) error {
	buffer := make([]byte, 16<<10)
	var size int64
	for {
		n, err := h.source.Read(buffer)
		last := errors.Is(err, io.EOF)
		if err != nil && !last {
			return err
		}
		size += int64(n)
		message, err := h.assembly.Add(&frames.Part{Payload: buffer[:n], Size: max(size, declared), Last: last}, account)
		if err != nil {
			return err
		}
		if last {
			h.assembly.StopClock()
			h.text = withoutByteOrderMark(rawjson.Pieces(message))
			return nil
		}
	}
}

// byteOrderMark starts what PowerShell and .NET send. The gateway skips it.
const byteOrderMark = "\ufeff"

func withoutByteOrderMark(text rawjson.Pieces) rawjson.Pieces {
	start := rawjson.Pieces(text.AppendSpan(nil, rawjson.Span{To: len(byteOrderMark)}))
	if string(start.Join()) != byteOrderMark {
		return text
	}
	return text.AppendSpan(nil, rawjson.Span{From: len(byteOrderMark), To: frames.Message(text).Len()})
}

// scan finds the members that name a session, and reports whether the body is an object.
func (h *heldBody) scan() bool {
	scanner := rawjson.Scan(h.text)
	var field rawjson.Field
	for scanner.Next(&field) {
		switch string(scanner.Text(&field.Name, nil)) {
		case "user":
			h.user = bytes.Clone(scanner.Bytes(field.Value.Span))
		case "model":
			h.model = bytes.Clone(scanner.Bytes(field.Value.Span))
		case "safety_identifier":
			if h.safetyIdentifier != nil {
				return false
			}
			h.safetyIdentifier = bytes.Clone(scanner.Bytes(field.Value.Span))
			h.unknown = field.Name.Span
		case "previous_response_id":
			h.previousResponse = bytes.Clone(scanner.Bytes(field.Value.Span))
		}
		h.end = field.Value.To
	}
	return scanner.Fault == ""
}

// override adds members after the body's own, and returns its new length. In JSON.parse
// the last of two equal names counts. The members include model, so giving that name to
// safety_identifier removes it.
func (h *heldBody) override(members rawjson.Object) int64 {
	tail := members.Value()
	if h.end > 0 {
		tail[0] = ','
	}
	h.unsent = h.text.AppendSpan(nil, rawjson.Span{To: h.unknown.From})
	if h.unknown.Len() > 0 {
		h.unsent = append(h.unsent, []byte(`"model"`))
	}
	h.unsent = h.text.AppendSpan(h.unsent, rawjson.Span{From: h.unknown.To, To: h.end})
	h.unsent = append(h.unsent, tail)
	return int64(frames.Message(h.unsent).Len())
}

func (h *heldBody) Read(p []byte) (int, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	n, err := h.unsent.Read(p)
	if len(h.unsent) == 0 {
		h.assembly.Reset() // the answer may take minutes
	}
	return n, err
}

// Close gives the memory back. It may be called again, and on nil.
func (h *heldBody) Close() error {
	if h == nil {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.unsent = nil
	h.assembly.Reset()
	return nil
}

// Evict ends a body that holds memory which others need. A stall is left to its own deadline.
func (h *heldBody) Evict(cause error) {
	h.evicted.Store(!errors.Is(cause, memory.ErrStalled))
	h.source.interrupt()
}

// Done ends a wait for memory.
func (h *heldBody) Done() <-chan struct{} { return h.done }
