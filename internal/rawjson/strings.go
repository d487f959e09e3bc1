package rawjson

import (
	"bytes"
	"encoding/binary"
	"math/bits"
)

// string consumes a string, from its opening quote. Most of a message is
// strings, so this passes over plain bytes eight at a time, or more.
func (s *Scanner) string() bool {
	const long = 64 // plain bytes, after which plainRun is worth its calls
	s.i++
	s.escaped = false
	for {
		buf, i, seen := s.buf, s.i, s.seen
		for start := i; i+8 <= len(buf); {
			w := binary.LittleEndian.Uint64(buf[i : i+8])
			seen |= w
			if found := special(w); found != 0 {
				if i += bits.TrailingZeros64(found) / 8; buf[i] == '"' {
					s.i, s.seen = i+1, seen
					return true
				}
				break
			}
			if i += 8; i-start >= long {
				// Looking ahead only in proportion to the run so far keeps the scan linear.
				n, union := plainRun(buf[i:min(len(buf), i+min(16*(i-start), 8<<10))])
				i, seen = i+n, seen|union
			}
		}
		s.i = i
		c := s.peek()
		if c < ' ' {
			return false
		}
		s.i, s.seen = s.i+1, seen|uint64(c)
		if c == '"' {
			return true
		}
		if c == '\\' && !s.escape() {
			return false
		}
	}
}

const (
	eachByte = 0x0101010101010101
	highBits = 0x80 * eachByte
)

// special sets the high bit of the first byte in w, counting from the least
// significant, that is a quote, a backslash or a control character. It may set
// later ones too, and returns 0 if there is none.
func special(w uint64) uint64 {
	// Flipping bit 1 turns a quote into a space and leaves the control
	// characters below it, so one comparison finds both.
	quoteOrControl := (w ^ 0x02*eachByte) - 0x21*eachByte
	backslash := (w ^ '\\'*eachByte) - eachByte
	return (quoteOrControl | backslash) &^ w & highBits
}

// plainRun returns the length of a prefix of b that has no special byte, and
// a union that covers its bytes. The prefix is whole blocks of 32.
func plainRun(b []byte) (n int, union uint64) {
	if i := bytes.IndexByte(b, '"'); i >= 0 {
		b = b[:i]
	}
	if i := bytes.IndexByte(b, '\\'); i >= 0 {
		b = b[:i]
	}
	const spaces = ' ' * eachByte
	rest := b
	for le := binary.LittleEndian; len(rest) > 32; rest = rest[32:] {
		w, x, y, z := le.Uint64(rest), le.Uint64(rest[8:]), le.Uint64(rest[16:]), le.Uint64(rest[24:])
		union |= w | x | y | z
		// Printable ASCII passes the first test, and other text the second.
		if ((w-spaces)|(x-spaces)|(y-spaces)|(z-spaces))&highBits != 0 && special(w)|special(x)|special(y)|special(z) != 0 {
			break
		}
	}
	return len(b) - len(rest), union
}

// escape consumes what follows a backslash.
func (s *Scanner) escape() bool {
	s.escaped = true
	switch s.peek() {
	case '"', '\\', '/', 'b', 'f', 'n', 'r', 't':
		s.i++
		return true
	case 'u':
		s.i++
		for range 4 {
			if hexDigit(s.peek()) < 0 {
				return false
			}
			s.i++
		}
		return true
	}
	return false
}

func hexDigit(c byte) rune {
	switch {
	case c-'0' <= 9:
		return rune(c - '0')
	case c|0x20-'a' <= 5:
		return rune(c|0x20-'a') + 10
	}
	return -1
}
