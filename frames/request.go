package frames

import (
	"bytes"
	"unicode/utf8"

	"methodgate/internal/rawjson"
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
	return rawjson.Value(id).Text()
}

// A Request is the envelope of a req message. Its slices point into the
// message or into the Request itself, and last until either is reused.
type Request struct {
	ID     ID     // nil if there is none; may be set despite a fault
	Method []byte // decoded, as JSON.parse sees it

	params rawjson.Span
	spare  [64]byte
}

// Scan returns "" if m is exactly one JSON object of
// type req, with a string id and method and no repeated field.
//
// It allocates only for an envelope with more than eight unknown fields or an
// escape in one's name, or with a string that crosses a cut or has escapes and
// over 64 bytes.
func (r *Request) Scan(m Message) Fault {
	fault := r.ScanText(m)
	if m.validUTF8() {
		return fault
	}
	r.Method = nil
	if !utf8.Valid(r.ID) {
		r.ID = nil // it could not be sent back as text
	}
	return NotUTF8
}

// ScanText is Scan for a message that is known to be UTF-8, as a text message from
// a [Decoder] is.
func (r *Request) ScanText(m Message) Fault {
	var (
		scanner                 = rawjson.Scan(rawjson.Pieces(m))
		field                   rawjson.Field
		typ, id, method, params rawjson.Token
		unknown                 nameSet
		fault                   Fault // the scan goes on, to find the id
	)
	for scanner.Next(&field) {
		if field.Name.Len() > maxText {
			fault = TooLarge
			continue
		}
		var known *rawjson.Token
		switch string(scanner.Text(&field.Name, r.spare[:])) {
		case "type":
			known = &typ
		case "id":
			known = &id
		case "method":
			known = &method
		case "params":
			known = &params
		default:
			if fault == "" {
				fault = unknown.add(scanner.Text(&field.Name, nil))
			}
			continue
		}
		if known.Kind != 0 {
			fault = RepeatedKey
		}
		*known = field.Value
	}

	r.ID = nil
	r.Method = nil
	r.params = params.Span
	if id.Kind == '"' && id.Len() <= maxText {
		r.ID = scanner.Bytes(id.Span)
	}
	switch {
	case scanner.Fault != "":
		return Fault(scanner.Fault)
	case fault != "":
		return fault
	case typ.Kind != '"' || typ.Len() > maxText || string(scanner.Text(&typ, r.spare[:])) != "req":
		return BadType
	case id.Kind != '"':
		return BadID
	case method.Kind != '"':
		return BadMethod
	case r.ID == nil || method.Len() > maxText:
		return TooLarge
	}
	r.Method = scanner.Text(&method, r.spare[:])
	return ""
}

// Params returns a copy of the params of m, which r has scanned, or nil.
func (r *Request) Params(m Message) []byte {
	if r.params.Len() == 0 {
		return nil
	}
	return bytes.Join(rawjson.Pieces(m).AppendSpan(nil, r.params), nil)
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

// A nameSet finds repeats among the fields that the sidecar does not use.
type nameSet struct {
	n    int
	few  [8][]byte
	many map[string]bool
}

// add keeps name.
func (set *nameSet) add(name []byte) Fault {
	for _, earlier := range set.few[:min(set.n, len(set.few))] {
		if bytes.Equal(name, earlier) {
			return RepeatedKey
		}
	}
	set.n++
	switch {
	case set.n <= len(set.few):
		set.few[set.n-1] = name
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
