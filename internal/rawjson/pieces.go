package rawjson

import "bytes"

// Pieces is a text that may be cut anywhere.
type Pieces [][]byte

// Join returns the text in one piece. It copies only if there are several.
func (p Pieces) Join() Value {
	if len(p) == 1 {
		return p[0]
	}
	return bytes.Join(p, nil)
}

// A Span is a range of offsets in a text.
type Span struct{ From, To int }

// Len returns the number of bytes in s.
func (s Span) Len() int { return s.To - s.From }

// AppendSpan appends the pieces that make up a span of p.
func (p Pieces) AppendSpan(dst [][]byte, s Span) [][]byte {
	for _, piece := range p {
		from := max(s.From, 0)
		to := min(s.To, len(piece))
		if from < to {
			dst = append(dst, piece[from:to])
		}
		s = Span{From: s.From - len(piece), To: s.To - len(piece)}
	}
	return dst
}
