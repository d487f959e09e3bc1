package frames

import (
	"encoding/binary"
	"unicode/utf8"
)

// A utf8Stream validates text that arrives in pieces, cut anywhere.
type utf8Stream struct {
	n       uint8
	pending [utf8.UTFMax]byte // the start of a character
}

// valid reports whether the text so far is UTF-8 or, unless last, could still
// become so.
func (u *utf8Stream) valid(p []byte, last bool) bool {
	if u.n == 0 && plainlyASCII(p) {
		return true
	}
	for ; u.n > 0 && len(p) > 0; p = p[1:] {
		u.pending[u.n] = p[0]
		u.n++
		if r := u.pending[:u.n]; utf8.FullRune(r) {
			if !utf8.Valid(r) {
				return false
			}
			u.n = 0
		}
	}
	if last {
		return u.n == 0 && utf8.Valid(p)
	}
	for i := max(0, len(p)-utf8.UTFMax+1); i < len(p); i++ {
		if !utf8.FullRune(p[i:]) {
			for _, c := range p[i:] {
				u.pending[u.n] = c
				u.n++
			}
			return utf8.Valid(p[:i])
		}
	}
	return utf8.Valid(p)
}

// plainlyASCII reports whether p is ASCII and at least one block long. The last
// block overlaps the one before it, where utf8.Valid would go byte by byte.
func plainlyASCII(p []byte) bool {
	if len(p) < 32 {
		return false
	}
	for rest := p; len(rest) > 32; rest = rest[32:] {
		if !asciiBlock((*[32]byte)(rest)) {
			return false
		}
	}
	return asciiBlock((*[32]byte)(p[len(p)-32:]))
}

func asciiBlock(b *[32]byte) bool {
	le := binary.LittleEndian
	const highBits = 0x8080808080808080
	return (le.Uint64(b[:])|le.Uint64(b[8:])|le.Uint64(b[16:])|le.Uint64(b[24:]))&highBits == 0
}
