package frames

import (
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// text returns the value of a string that the scanner has accepted. It decodes
// into spare if the string has escapes, and otherwise returns part of m.
func (m Message) text(s span, escaped bool, spare []byte) []byte {
	if !escaped && s.to <= len(m[0]) {
		return m[0][s.from+1 : s.to-1]
	}
	raw := m.bytes(span{s.from + 1, s.to - 1})
	if !escaped {
		return raw
	}
	return unescape(spare[:0], raw)
}

// unescape appends the value of raw, the inside of a valid JSON string. A lone
// surrogate gets a three-byte form of its own, so that two results are equal
// exactly when JavaScript finds the strings equal.
func unescape(dst, raw []byte) []byte {
	for len(raw) > 0 {
		switch {
		case raw[0] != '\\':
			dst, raw = append(dst, raw[0]), raw[1:]
		case raw[1] != 'u':
			dst, raw = append(dst, "\"\\/\b\f\n\r\t"[strings.IndexByte(`"\/bfnrt`, raw[1])]), raw[2:]
		default:
			r := codeUnit(raw)
			raw = raw[6:]
			if pair := utf16.DecodeRune(r, codeUnit(raw)); pair != utf8.RuneError {
				r, raw = pair, raw[6:]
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
