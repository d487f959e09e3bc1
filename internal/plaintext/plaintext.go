// Package plaintext undoes what editors, shells and web pages do to a saved file.
package plaintext

import (
	"bytes"
	"encoding/json"
	"errors"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// encodingOf goes by the byte order mark alone. The encodings keep the mark as a character.
func encodingOf(data []byte) encoding.Encoding {
	switch {
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return encoding.Nop
}

// Decode reads UTF-8, or UTF-16 that starts with a byte order mark. It keeps the mark, and bytes that are not UTF-8.
func Decode(data []byte) string {
	text, _ := encodingOf(data).NewDecoder().Bytes(data) // it replaces what it cannot read
	return string(text)
}

// Encode is the reverse of [Decode], in the encoding of like.
func Encode(text string, like []byte) []byte {
	data, _ := encodingOf(like).NewEncoder().Bytes([]byte(text)) // it replaces what it cannot write
	return data
}

// marks are what a web page leaves in copied text: a no-break space, a zero-width space and a byte order mark.
const marks = "\u00a0\u200b\ufeff"

// Normalize unifies line ends and spaces, and removes invisible marks.
func Normalize(text string) string { return withoutMarks(unifyLines(text)) }

func unifyLines(text string) string {
	// A comment in a legacy code page is harmless. Anywhere else the
	// replacement character fails the check on that value.
	text = strings.ToValidUTF8(text, "\ufffd")
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)
}

func withoutMarks(text string) string {
	return strings.NewReplacer("\ufeff", "", "\u200b", "", "\u00a0", " ").Replace(text)
}

// token matches a quoted value, which is its first group, or else a comment or a word. Those are
// matched so that a quote inside one starts no value.
var token = regexp.MustCompile(`("(?:[^"\\]|\\(?s:.))*"|'[^']*')|#.*|[^\s,:\[\]{}` + marks + `]+`)

// withoutMarksOutsideQuotes leaves each quoted value as it is, since it may be a user's name.
func withoutMarksOutsideQuotes(text string) string {
	text = strings.TrimPrefix(text, "\ufeff")
	if !strings.ContainsAny(text, marks) {
		return text
	}
	var clean strings.Builder
	done := 0
	for _, match := range token.FindAllStringSubmatchIndex(text, -1) {
		if start, end := match[2], match[3]; start >= 0 && strings.ContainsAny(text[start:end], marks) {
			clean.WriteString(withoutMarks(text[done:start]))
			clean.WriteString(text[start:end])
			done = end
		}
	}
	return clean.String() + withoutMarks(text[done:])
}

// Clean returns text that a YAML parser takes. It keeps every line where it was,
// so that errors point at the right one.
func Clean(data []byte) (string, error) {
	if encodingOf(data) != encoding.Nop && len(data)%2 != 0 {
		return "", errors.New("the UTF-16 text is cut short: save the file again")
	}
	text := withoutMarksOutsideQuotes(unifyLines(Decode(data)))
	if strings.Contains(text, "\x00") {
		return "", errors.New("the file has zero bytes, as UTF-16 with no byte order mark does: save it as UTF-8")
	}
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

// Offset returns where, in a line from [Decode], the character is that [Clean] has put in
// the given column of the same line, counted from 1.
func Offset(line, cleaned string, column int) int {
	for i, original := range line {
		next, size := utf8.DecodeRuneInString(cleaned)
		wasRemoved := original != next && strings.ContainsRune("\u200b\ufeff\\", original)
		if wasRemoved {
			continue
		}
		if column == 1 {
			return i
		}
		column--
		cleaned = cleaned[size:]
	}
	return len(line)
}
