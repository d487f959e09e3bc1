// Package rawjson reads JSON as JavaScript's JSON.parse does, and leaves values
// as they were written. encoding/json would not do: it matches field names
// without regard to case and replaces lone surrogates, so it could see another
// request than the gateway does. All of it runs in time linear in its input.
package rawjson

import "bytes"

// maxDepth bounds the nesting of a text, its outer object included.
const maxDepth = 1000

// A Fault is why a text is not one JSON object.
type Fault string

// The faults.
const (
	NotObject    Fault = "not_object"
	BadSyntax    Fault = "bad_syntax"
	TrailingData Fault = "trailing_data"
	TooDeep      Fault = "too_deep"
)

// A Scanner walks one JSON object (RFC 8259) field by field and checks all of
// its syntax on the way. It does not check UTF-8.
type Scanner struct {
	Fault Fault

	text Pieces
	next int    // the piece after buf
	buf  []byte // the current piece
	i    int    // the next byte in buf
	base int    // the offset of buf in the text

	blockEnd int // in buf, of the block that special describes
	special  uint64

	escaped bool // the last string has an escape
	started bool
	known   Value // see [Value.ObjectKnowing]
}

// Scan returns a scanner at the start of text.
func Scan(text Pieces) Scanner { return Scanner{text: text} }

// A Field is a member of the outer object.
type Field struct{ Name, Value Token }

// A Token is where a value stands in the text.
type Token struct {
	Span
	Kind    byte // its first byte; 0 for no value
	escaped bool // it is a string with an escape
}

func (s *Scanner) offset() int { return s.base + s.i }

// peek returns the next byte, or at the end 0, which is valid nowhere.
func (s *Scanner) peek() byte {
	if s.i < len(s.buf) {
		return s.buf[s.i]
	}
	return s.nextPiece()
}

func (s *Scanner) nextPiece() byte {
	for s.next < len(s.text) {
		s.base += len(s.buf)
		s.buf = s.text[s.next]
		s.next++
		s.i = 0
		s.blockEnd = 0
		if len(s.buf) > 0 {
			return s.buf[0]
		}
	}
	return 0
}

// take consumes c if it is next.
func (s *Scanner) take(c byte) bool {
	if s.peek() != c {
		return false
	}
	s.i++
	return true
}

// token skips white space and returns the byte after it.
func (s *Scanner) token() (c byte) {
	if s.i < len(s.buf) {
		c = s.buf[s.i]
	}
	if c > ' ' {
		return c
	}
	return s.skipSpace()
}

func (s *Scanner) skipSpace() byte {
	const space uint64 = 1<<' ' | 1<<'\n' | 1<<'\r' | 1<<'\t'
	for {
		if c := s.peek(); space>>c&1 == 0 {
			return c
		}
		s.i++
	}
}

func (s *Scanner) fail(f Fault) bool {
	if s.Fault == "" {
		s.Fault = f
	}
	return false
}

// Next reads the next field into field. It returns false at the end of the message
// or on a fault.
func (s *Scanner) Next(field *Field) bool {
	c := s.token()
	switch {
	case !s.started && c != '{':
		return s.fail(NotObject)
	case !s.started:
		s.started = true
		s.i++
		if s.token() == '}' {
			return s.end()
		}
	case c == '}':
		return s.end()
	case c == ',':
		s.i++
	default:
		return s.fail(BadSyntax)
	}
	if !s.name(&field.Name) {
		return s.fail(BadSyntax)
	}
	token := &field.Value
	ok := false
	token.Kind = s.token()
	token.From = s.offset()
	if token.Kind == '"' {
		ok = s.string()
	} else {
		ok = s.value()
	}
	token.To = s.offset()
	token.escaped = s.escaped
	return ok || s.fail(BadSyntax)
}

// end consumes the closing brace, after which only white space may follow.
func (s *Scanner) end() bool {
	s.i++
	s.token()
	if s.i < len(s.buf) {
		s.fail(TrailingData)
	}
	return false
}

// name consumes a field's name and the colon after it.
func (s *Scanner) name(name *Token) bool {
	if s.token() != '"' {
		return false
	}
	name.Kind = '"'
	name.From = s.offset()
	ok := s.string()
	name.To = s.offset()
	name.escaped = s.escaped
	if !ok || s.token() != ':' {
		return false
	}
	s.i++
	return true
}

// value consumes one value of any depth, without recursion.
func (s *Scanner) value() bool {
	var objects [maxDepth/64 + 1]uint64 // a bit for each open container: set for an object
	var name Token
	depth := 0
	for {
		if depth > 0 && objects[depth/64]>>(depth%64)&1 != 0 && !s.name(&name) {
			return false
		}
		c := s.token()
		switch {
		case c == '"':
			if !s.string() {
				return false
			}
		case s.known != nil && bytes.HasPrefix(s.buf[s.i:], s.known):
			s.i += len(s.known)
		case c == '{' || c == '[':
			depth++
			if depth >= maxDepth {
				return s.fail(TooDeep)
			}
			objects[depth/64] &^= 1 << (depth % 64)
			if c == '{' {
				objects[depth/64] |= 1 << (depth % 64)
			}
			s.i++
			if s.token() != c+2 { // in ASCII, both closers stand two after their openers
				continue
			}
		case !s.scalar(c):
			return false
		}
		// A value has ended: close containers until a comma starts the next one.
		for ; depth > 0 && s.token() != ','; depth-- {
			closer := byte(']')
			if objects[depth/64]>>(depth%64)&1 != 0 {
				closer = '}'
			}
			if !s.take(closer) {
				return false
			}
		}
		if depth == 0 {
			return true
		}
		s.i++
	}
}

func (s *Scanner) scalar(first byte) bool {
	switch first {
	case 't':
		return s.word("true")
	case 'f':
		return s.word("false")
	case 'n':
		return s.word("null")
	}
	return s.number()
}

func (s *Scanner) word(w string) bool {
	for i := range len(w) {
		if !s.take(w[i]) {
			return false
		}
	}
	return true
}

func (s *Scanner) number() bool {
	s.take('-')
	if !s.take('0') && !s.digits() {
		return false
	}
	if s.take('.') && !s.digits() {
		return false
	}
	if s.take('e') || s.take('E') {
		_ = s.take('+') || s.take('-')
		return s.digits()
	}
	return true
}

func (s *Scanner) digits() bool {
	from := s.offset()
	for s.peek()-'0' <= 9 {
		s.i++
	}
	return s.offset() > from
}
