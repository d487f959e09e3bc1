package rawjson

import (
	"bytes"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Text returns the value of a string that s has just passed. It decodes into
// spare if the string has escapes, and otherwise returns part of the text.
func (s *Scanner) Text(t *Token, spare []byte) []byte {
	raw := s.Bytes(Span{From: t.From + 1, To: t.To - 1})
	if !t.escaped {
		return raw
	}
	return unescape(spare[:0], raw)
}

// Bytes returns a span that s has passed. It copies only if that crosses a cut.
func (s *Scanner) Bytes(at Span) []byte {
	if at.From >= s.base {
		return s.buf[at.From-s.base : at.To-s.base]
	}
	return s.earlier(at)
}

// earlier searches backwards, so a span costs only the pieces since its start.
func (s *Scanner) earlier(at Span) []byte {
	first := s.next - 1
	base := s.base
	for at.From < base {
		first--
		base -= len(s.text[first])
	}
	at = Span{From: at.From - base, To: at.To - base}
	if piece := s.text[first]; at.To <= len(piece) {
		return piece[at.From:at.To]
	}
	return bytes.Join(s.text[first:s.next].AppendSpan(nil, at), nil)
}

// unescape appends the value of raw, the inside of a valid JSON string. A lone
// surrogate gets a three-byte form of its own, so that two results are equal
// exactly when JavaScript finds the strings equal.
func unescape(dst, raw []byte) []byte {
	for len(raw) > 0 {
		switch {
		case raw[0] != '\\':
			dst = append(dst, raw[0])
			raw = raw[1:]
		case raw[1] != 'u':
			dst = append(dst, "\"\\/\b\f\n\r\t"[strings.IndexByte(`"\/bfnrt`, raw[1])])
			raw = raw[2:]
		default:
			r := codeUnit(raw)
			raw = raw[6:]
			if pair := utf16.DecodeRune(r, codeUnit(raw)); pair != utf8.RuneError {
				r = pair
				raw = raw[6:]
			}
			if utf16.IsSurrogate(r) {
				dst = append(dst, 0xed, 0x80|byte(r>>6&0x3f), 0x80|byte(r&0x3f))
			} else {
				dst = utf8.AppendRune(dst, r)
			}
		}
	}
	return dst
}

// codeUnit returns the value of the \u escape that starts raw, or -1.
func codeUnit(raw []byte) rune {
	if len(raw) < 6 || raw[0] != '\\' || raw[1] != 'u' {
		return -1
	}
	return hexDigit(raw[2])<<12 | hexDigit(raw[3])<<8 | hexDigit(raw[4])<<4 | hexDigit(raw[5])
}
