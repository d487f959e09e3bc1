package frames

// maxDepth bounds the nesting of a message, its envelope included.
const maxDepth = 1000

// A scanner walks one JSON object (RFC 8259) field by field and checks all of
// its syntax on the way. It accepts what JavaScript's JSON.parse accepts.
type scanner struct {
	buf  []byte  // the current piece
	i    int     // the next byte in buf
	base int     // the offset of buf in the message
	rest Message // the pieces after buf

	seen    uint64 // the union of string bytes, to tell if any is not ASCII
	escaped bool   // the last string has an escape
	started bool
	fault   Fault
}

// A field is a member of the top-level object.
type field struct {
	name, value span
	kind        byte // the value's first byte
	nameEscaped bool
	escaped     bool // of a string value
}

func (s *scanner) offset() int { return s.base + s.i }

// peek returns the next byte, or at the end 0, which is valid nowhere.
func (s *scanner) peek() byte {
	if s.i < len(s.buf) {
		return s.buf[s.i]
	}
	return s.nextPiece()
}

func (s *scanner) nextPiece() byte {
	for len(s.rest) > 0 {
		s.base += len(s.buf)
		s.buf, s.rest, s.i = s.rest[0], s.rest[1:], 0
		if len(s.buf) > 0 {
			return s.buf[0]
		}
	}
	return 0
}

// take consumes c if it is next.
func (s *scanner) take(c byte) bool {
	if s.peek() != c {
		return false
	}
	s.i++
	return true
}

// token skips white space and returns the byte after it.
func (s *scanner) token() byte {
	const space uint64 = 1<<' ' | 1<<'\n' | 1<<'\r' | 1<<'\t'
	for {
		if c := s.peek(); space>>c&1 == 0 {
			return c
		}
		s.i++
	}
}

func (s *scanner) fail(f Fault) bool {
	if s.fault == "" {
		s.fault = f
	}
	return false
}

// next reads the next field into f. It returns false at the end of the message
// or on a fault.
func (s *scanner) next(f *field) bool {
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
	var ok bool
	if f.name, ok = s.name(); !ok {
		return s.fail(BadSyntax)
	}
	f.nameEscaped = s.escaped
	f.kind = s.token()
	f.value.from = s.offset()
	if f.kind == '"' {
		ok = s.string()
	} else {
		ok = s.value()
	}
	if !ok {
		return s.fail(BadSyntax)
	}
	f.value.to, f.escaped = s.offset(), s.escaped
	return true
}

// end consumes the closing brace, after which only white space may follow.
func (s *scanner) end() bool {
	s.i++
	if s.token(); s.i < len(s.buf) {
		s.fail(TrailingData)
	}
	return false
}

// name consumes a field's name and the colon after it.
func (s *scanner) name() (name span, ok bool) {
	if s.token() != '"' {
		return name, false
	}
	name.from = s.offset()
	ok = s.string()
	name.to = s.offset()
	if !ok || s.token() != ':' {
		return name, false
	}
	s.i++
	return name, true
}

// value consumes one value of any depth, without recursion.
func (s *scanner) value() bool {
	var objects [maxDepth/64 + 1]uint64 // a bit for each open container: set for an object
	depth := 0
	for {
		if depth > 0 && objects[depth/64]>>(depth%64)&1 != 0 {
			if _, ok := s.name(); !ok {
				return false
			}
		}
		if c := s.token(); c == '{' || c == '[' {
			if depth++; depth >= maxDepth {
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
		} else if !s.scalar(c) {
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

func (s *scanner) scalar(first byte) bool {
	switch first {
	case '"':
		return s.string()
	case 't':
		return s.word("true")
	case 'f':
		return s.word("false")
	case 'n':
		return s.word("null")
	}
	return s.number()
}

func (s *scanner) word(w string) bool {
	for i := range len(w) {
		if !s.take(w[i]) {
			return false
		}
	}
	return true
}

func (s *scanner) number() bool {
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

func (s *scanner) digits() bool {
	from := s.offset()
	for s.peek()-'0' <= 9 {
		s.i++
	}
	return s.offset() > from
}
