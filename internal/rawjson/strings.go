package rawjson

import (
	"encoding/binary"
	"math/bits"
)

// Most of a message is strings, and in a string only a quote, a backslash or a
// control character is special. So the scanner finds those a block at a time, as
// a mask with a bit for each byte, and hops from one to the next.
const blockSize = 64

// string consumes a string, from its opening quote.
func (s *Scanner) string() bool {
	s.escaped = false
	for i := s.i + 1; ; {
		if i >= s.blockEnd {
			i = s.pastProse(i)
			s.nextBlock(i)
		}
		from := max(i, s.blockEnd-blockSize)
		ahead := s.special >> (uint(from-s.blockEnd) % blockSize)
		if ahead == 0 {
			i = s.blockEnd
			continue
		}
		i = from + bits.TrailingZeros64(ahead)
		if i < len(s.buf) && s.buf[i] == '"' {
			s.i = i + 1
			return true
		}
		if i+1 < len(s.buf) && s.buf[i] == '\\' && isShortEscape(s.buf[i+1]) {
			i += 2
			s.escaped = true
			continue
		}
		// Another escape, a fault, or the end of the piece.
		s.i = i
		c := s.peek()
		if c < ' ' {
			return false
		}
		s.i++
		if c == '"' {
			return true
		}
		if c == '\\' && !s.escape() {
			return false
		}
		i = s.i
	}
}

// pastProse moves i on through a long string that has had an escape. Prose has one in
// every line, and hopping from each to the next would take three times as long.
func (s *Scanner) pastProse(i int) int {
	if !s.escaped || len(s.buf)-i < 2*blockSize || s.buf[i-1] == '\\' {
		return i
	}
	i += skipProse(s.buf[i-1:])
	if s.buf[i-1] == '\\' { // whose escape goes on in the next block
		i--
	}
	return i
}

// nextBlock moves on to a block that ends after i, and skips no special byte.
// The end of the piece counts as one.
func (s *Scanner) nextBlock(i int) {
	rest := len(s.buf) - i
	from := i
	if rest < blockSize {
		from = len(s.buf) - blockSize
	}
	if rest > 0 && from >= 0 {
		end, mask := nextSpecial(s.buf[from:])
		s.blockEnd = from + end
		s.special = mask
		return
	}
	var padded [blockSize]byte
	copy(padded[:], s.buf[i:])
	_, s.special = nextSpecial(padded[:])
	s.blockEnd = i + blockSize
}

// nextSpecialInGo returns the end and the mask of the first block of b that has a
// special byte, or else of its last whole block. b must hold at least one. The
// assembly for amd64 does the same, five times as fast.
func nextSpecialInGo(b []byte) (end int, mask uint64) {
	for ; mask == 0 && end+blockSize <= len(b); end += blockSize {
		block := (*[blockSize]byte)(b[end:])
		for i := 0; i < blockSize; i += 8 {
			if found := specialWord(binary.LittleEndian.Uint64(block[i:])); found != 0 {
				mask |= found * 0x02040810204081 >> 56 << i // gathers the high bits
			}
		}
	}
	return end, mask
}

// specialWord sets the high bit of each special byte in w.
func specialWord(w uint64) uint64 {
	const each = 0x0101010101010101
	// Flipping bit 1 turns a quote into a space and leaves the control characters below
	// it. An addition then carries into the high bit of each byte that is not special.
	low := w & (0x7f * each)
	aboveSpace := (low ^ 0x02*each) + 0x5f*each
	notBackslash := (low ^ '\\'*each) + 0x7f*each
	return ^(aboveSpace&notBackslash | w) & (0x80 * each)
}

// escape consumes what follows a backslash.
func (s *Scanner) escape() bool {
	s.escaped = true
	c := s.peek()
	switch {
	case isShortEscape(c):
		s.i++
		return true
	case c == 'u':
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

func isShortEscape(c byte) bool {
	return c == 'n' || c == '"' || c == '\\' || c == 't' || c == 'r' || c == '/' || c == 'b' || c == 'f'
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
