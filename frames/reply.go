package frames

import (
	"strconv"

	"methodgate/internal/rawjson"
)

// A Reply is the envelope of a message from the gateway: an answer or an event.
// Its slices last until the message or the Reply is reused.
type Reply struct {
	ID    ID     // set for an answer
	Event []byte // the decoded name, set for an event
	Seq   uint64 // an event's number, or 0 if it has none

	seq    rawjson.Span
	spare  [64]byte
	digits [20]byte
}

// Scan reads m, and reports whether it is an answer or an event.
func (r *Reply) Scan(m Message) bool {
	var field rawjson.Field
	var typ, id, event, seq rawjson.Token
	scanner := rawjson.Scan(rawjson.Pieces(m))
	for scanner.Next(&field) {
		switch string(scanner.Text(&field.Name, r.spare[:])) {
		case "type":
			typ = field.Value
		case "id":
			id = field.Value
		case "event":
			event = field.Value
		case "seq":
			seq = field.Value
		}
	}
	r.ID = nil
	r.Event = nil
	r.Seq = 0
	if scanner.Fault != "" || typ.Kind != '"' {
		return false
	}
	kind := scanner.Text(&typ, r.spare[:])
	switch {
	case string(kind) == "res" && id.Kind == '"':
		r.ID = scanner.Bytes(id.Span)
	case string(kind) == "event" && event.Kind == '"':
		r.Event = scanner.Text(&event, r.spare[:])
		r.seq = seq.Span
		if seq.Kind != 0 {
			r.Seq, _ = strconv.ParseUint(string(scanner.Bytes(seq.Span)), 10, 64) // anything else is no number to keep
		}
	default:
		return false
	}
	return true
}

// Renumber appends to dst the pieces of m, a numbered event that r has scanned,
// with seq as its number.
func (r *Reply) Renumber(dst, m Message, seq uint64) Message {
	text := rawjson.Pieces(m)
	dst = text.AppendSpan(dst, rawjson.Span{To: r.seq.From})
	dst = append(dst, strconv.AppendUint(r.digits[:0], seq, 10))
	return text.AppendSpan(dst, rawjson.Span{From: r.seq.To, To: m.Len()})
}
