package frames

import (
	"bytes"
	"unicode/utf8"
)

const (
	maxFields = 4096     // in an envelope
	maxText   = 64 << 10 // bytes in an id, a method or a field's name, as written
)

// A Fault is why a message is not a request. The values are few and fixed, so
// they can label a metric.
type Fault string

// The faults that [Request.Scan] finds.
const (
	NotObject    Fault = "not_object"
	BadSyntax    Fault = "bad_syntax"
	TrailingData Fault = "trailing_data"
	NotUTF8      Fault = "not_utf8"
	TooDeep      Fault = "too_deep"
	TooLarge     Fault = "envelope_too_large"
	RepeatedKey  Fault = "repeated_key"
	BadType      Fault = "bad_type"
	BadID        Fault = "bad_id"
	BadMethod    Fault = "bad_method"
)

// Message explains the fault to the client.
func (f Fault) Message() string {
	switch f {
	case NotObject:
		return "the message is not a JSON object"
	case BadSyntax:
		return "the message is not valid JSON"
	case TrailingData:
		return "trailing data after the JSON object"
	case NotUTF8:
		return "the message is not valid UTF-8"
	case TooDeep:
		return "the JSON is nested more than 1000 deep"
	case TooLarge:
		return "the envelope has over 4096 fields, or an id, method or field name over 64 KiB"
	case RepeatedKey:
		return "duplicate key: the envelope repeats a field"
	case BadType:
		return `type must be "req"`
	case BadID:
		return "id must be a string"
	case BadMethod:
		return "method must be a string"
	}
	return string(f)
}

// An ID is a request's id as it was written: a JSON string, with its quotes.
type ID []byte

// Text returns the id's value.
func (id ID) Text() string {
	if len(id) < 2 {
		return ""
	}
	return string(unescape(nil, id[1:len(id)-1]))
}

// A Request is the envelope of a req message. Its slices point into the
// message or into the Request itself, and last until either is reused.
type Request struct {
	ID     ID     // nil if there is none; may be set despite a fault
	Method []byte // decoded, as JSON.parse sees it

	params span
	spare  [64]byte
}

// Scan reads m in one pass. It returns "" if m is exactly one JSON object of
// type req, with a string id and method and no repeated field.
//
// It allocates only for an envelope with more than eight unknown fields, or
// with a string that crosses a cut or has escapes and over 64 bytes.
func (r *Request) Scan(m Message) Fault {
	var (
		s                         = scanner{rest: m}
		f, typ, id, method, param field
		unknown                   fieldSet
		fault                     Fault // the scan goes on, to find the id
	)
	for s.next(&f) {
		if f.name.len() > maxText {
			fault = TooLarge
			continue
		}
		var known *field
		switch name := m.text(f.name, f.nameEscaped, r.spare[:]); string(name) {
		case "type":
			known = &typ
		case "id":
			known = &id
		case "method":
			known = &method
		case "params":
			known = &param
		default:
			if fault == "" {
				fault = unknown.add(m, &f, name)
			}
			continue
		}
		if known.kind != 0 {
			fault = RepeatedKey
		}
		*known = f
	}

	r.ID, r.Method, r.params = nil, nil, param.value
	if id.kind == '"' && id.value.len() <= maxText {
		r.ID = m.bytes(id.value)
	}
	switch {
	case s.seen&highBits != 0 && !m.validUTF8():
		if !utf8.Valid(r.ID) {
			r.ID = nil // it could not be sent back as text
		}
		return NotUTF8
	case s.fault != "":
		return s.fault
	case fault != "":
		return fault
	case typ.kind != '"' || typ.value.len() > maxText || string(m.text(typ.value, typ.escaped, r.spare[:])) != "req":
		return BadType
	case id.kind != '"':
		return BadID
	case method.kind != '"':
		return BadMethod
	case r.ID == nil || method.value.len() > maxText:
		return TooLarge
	}
	r.Method = m.text(method.value, method.escaped, r.spare[:])
	return ""
}

// Params returns a copy of the params of m, which r has scanned, or nil.
func (r *Request) Params(m Message) []byte {
	if r.params.len() == 0 {
		return nil
	}
	return bytes.Join(m.appendSpan(nil, r.params), nil)
}

func (m Message) validUTF8() bool {
	var text utf8Stream
	for i, piece := range m {
		if !text.valid(piece, i == len(m)-1) {
			return false
		}
	}
	return true
}

// A fieldSet finds repeats among the fields that the sidecar does not use.
type fieldSet struct {
	n    int
	few  [8]field
	many map[string]bool
}

func (set *fieldSet) add(m Message, f *field, name []byte) Fault {
	var spare [64]byte
	for _, earlier := range set.few[:min(set.n, len(set.few))] {
		if bytes.Equal(name, m.text(earlier.name, earlier.nameEscaped, spare[:])) {
			return RepeatedKey
		}
	}
	switch set.n++; {
	case set.n <= len(set.few):
		set.few[set.n-1] = *f
	case set.n > maxFields:
		return TooLarge
	case set.many[string(name)]:
		return RepeatedKey
	case set.many == nil:
		set.many = map[string]bool{string(name): true}
	default:
		set.many[string(name)] = true
	}
	return ""
}
