package frames

import (
	"bytes"
	"strconv"
)

// A Reply is the envelope of a message from the gateway: an answer or an event.
// Its slices last until the message or the Reply is reused.
type Reply struct {
	ID    ID     // set for an answer
	Event []byte // the decoded name, set for an event
	Seq   uint64 // an event's number, or 0 if it has none

	seq    span
	spare  [64]byte
	digits [20]byte
}

// Scan reads m, and reports whether it is an answer or an event.
func (r *Reply) Scan(m Message) bool {
	var f, typ, id, event, seq field
	s := scanner{rest: m}
	for s.next(&f) {
		switch string(m.text(f.name, f.nameEscaped, r.spare[:])) {
		case "type":
			typ = f
		case "id":
			id = f
		case "event":
			event = f
		case "seq":
			seq = f
		}
	}
	r.ID, r.Event, r.Seq = nil, nil, 0
	if s.fault != "" || typ.kind != '"' {
		return false
	}
	switch kind := m.text(typ.value, typ.escaped, r.spare[:]); {
	case string(kind) == "res" && id.kind == '"':
		r.ID = m.bytes(id.value)
	case string(kind) == "event" && event.kind == '"':
		r.Event, r.seq = m.text(event.value, event.escaped, r.spare[:]), seq.value
		if seq.kind != 0 {
			r.Seq, _ = strconv.ParseUint(string(m.bytes(seq.value)), 10, 64) // anything else is no number to keep
		}
	default:
		return false
	}
	return true
}

// Renumber appends to dst the pieces of m, a numbered event that r has scanned,
// with seq as its number.
func (r *Reply) Renumber(dst, m Message, seq uint64) Message {
	dst = m.appendSpan(dst, span{0, r.seq.from})
	dst = append(dst, strconv.AppendUint(r.digits[:0], seq, 10))
	return m.appendSpan(dst, span{r.seq.to, m.Len()})
}

// LooksFinal guesses from the first bytes of a gateway message whether it is
// the last answer to a request. It relies on how the gateway spells its
// answers, so it may time a shutdown but must never decide what passes.
func LooksFinal(start []byte) bool {
	const prefix, window = `{"type":"res"`, 192
	if len(start) < len(prefix) || string(start[:len(prefix)]) != prefix {
		return false
	}
	// A search is quick only if its first byte is rare, which a quote is not.
	before, _, found := bytes.Cut(start[len(prefix):min(len(start), window)], []byte(`pted"`))
	return !found || !bytes.HasSuffix(before, []byte(`"status":"acce`))
}
