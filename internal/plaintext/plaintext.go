// Package plaintext undoes what editors, shells and web pages do to a saved file.
package plaintext

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Clean returns text that a YAML parser takes. It keeps every line where it was,
// so that errors point at the right one.
func Clean(data []byte) (string, error) {
	if utf16Order(data) != nil && len(data)%2 != 0 {
		return "", errors.New("the UTF-16 text is cut short: save the file again")
	}
	text := Normalize(Decode(data))
	if json.Valid([]byte(text)) {
		// JSON is YAML, but for an escape and for where a tab may stand.
		text = strings.NewReplacer(`\\`, `\\`, `\/`, "/", "\t", " ").Replace(text)
	}
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		lines[i] = strings.TrimRight(line, " \t")
	}
	return strings.Join(lines, "\n"), nil
}

// Offset returns where, in a line from [Decode], the character is that [Clean]
// puts in the given column, counted from 1.
func Offset(line string, column int, isJSON bool) int {
	for i := 0; i < len(line); {
		r, size := utf8.DecodeRuneInString(line[i:])
		switch {
		case r == '\ufeff' || r == '\u200b':
		case column == 1:
			return i
		case isJSON && strings.HasPrefix(line[i:], `\/`):
		case isJSON && strings.HasPrefix(line[i:], `\\`):
			column -= 2
			size = 2
		default:
			column--
		}
		i += size
	}
	return len(line)
}

// Decode reads UTF-8 or UTF-16. It keeps a byte order mark, and bytes that are not UTF-8.
func Decode(data []byte) string {
	order := utf16Order(data)
	if order == nil {
		return string(data)
	}
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return string(utf16.Decode(units))
}

// Encode is the reverse of [Decode], in the encoding of like.
func Encode(text string, like []byte) []byte {
	order := utf16Order(like)
	if order == nil {
		return []byte(text)
	}
	data, _ := binary.Append(nil, order, utf16.Encode([]rune(text))) // cannot fail
	return data
}

// Normalize unifies line ends and spaces, and removes invisible marks.
func Normalize(text string) string {
	// A comment in a legacy code page is harmless. Anywhere else the
	// replacement character fails the check on that value.
	text = strings.ToValidUTF8(text, "\ufffd")
	return strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "", "\u200b", "", "\u00a0", " ").Replace(text)
}

// utf16Order recognises UTF-16 by its mark or, failing that, by the zero byte
// in a first character that is ASCII.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), data[0] == 0:
		return binary.BigEndian
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), data[1] == 0:
		return binary.LittleEndian
	}
	return nil
}
