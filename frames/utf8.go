package frames

import (
	"unicode/utf8"

	simd "github.com/segmentio/asm/utf8"
)

// A utf8Stream validates text that arrives in pieces, cut anywhere.
type utf8Stream struct {
	n       uint8
	pending [utf8.UTFMax]byte // the start of a character
}

// valid reports whether the text so far is UTF-8 or, unless last, could still
// become so.
func (u *utf8Stream) valid(p []byte, last bool) bool {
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
		return u.n == 0 && simd.Valid(p)
	}
	for i := max(0, len(p)-utf8.UTFMax+1); i < len(p); i++ {
		if !utf8.FullRune(p[i:]) {
			for _, c := range p[i:] {
				u.pending[u.n] = c
				u.n++
			}
			return simd.Valid(p[:i])
		}
	}
	return simd.Valid(p)
}
