package rawjson

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Value writes the object out.
func (o Object) Value() Value {
	size := 2
	for _, m := range o {
		size += len(m.Name) + len(m.Value) + len(`"":,`)
	}
	out := append(make([]byte, 0, size), '{')
	for i, m := range o {
		if i > 0 {
			out = append(out, ',')
		}
		out = append(append(AppendString(out, string(m.Name)), ':'), m.Value...)
	}
	return append(out, '}')
}

// Array writes items as an array.
func Array(items []Value) Value {
	size := 2
	for _, item := range items {
		size += len(item) + 1
	}
	out := append(make([]byte, 0, size), '[')
	for i, item := range items {
		if i > 0 {
			out = append(out, ',')
		}
		out = append(out, item...)
	}
	return append(out, ']')
}

// Strings writes texts as an array of strings.
func Strings(texts []string) Value {
	items := make([]Value, len(texts))
	for i, text := range texts {
		items[i] = String(text)
	}
	return Array(items)
}

// String writes text as a string.
func String(text string) Value { return AppendString(make([]byte, 0, len(text)+2), text) }

// AppendString appends text as a string. It undoes [Value.Text], for lone
// surrogates too; any other byte that is not UTF-8 becomes U+FFFD.
func AppendString(dst []byte, text string) []byte {
	const special, escapes = "\"\\\n\r\t", `"\nrt`
	dst = append(dst, '"')
	for len(text) > 0 {
		plain := 0
		for plain < len(text) && text[plain]-' ' < utf8.RuneSelf-' ' && text[plain] != '"' && text[plain] != '\\' {
			plain++
		}
		dst = append(dst, text[:plain]...)
		text = text[plain:]
		if text == "" {
			break
		}
		r, size := utf8.DecodeRuneInString(text)
		i := strings.IndexRune(special, r)
		switch {
		case i >= 0:
			dst = append(dst, '\\', escapes[i])
		case r < ' ':
			dst = fmt.Appendf(dst, `\u%04x`, r)
		case len(text) >= 3 && text[0] == 0xed && text[1]&0xe0 == 0xa0 && text[2]&0xc0 == 0x80:
			dst = fmt.Appendf(dst, `\u%04x`, 0xd000|rune(text[1]&0x3f)<<6|rune(text[2]&0x3f))
			size = 3
		default:
			dst = utf8.AppendRune(dst, r)
		}
		text = text[size:]
	}
	return append(dst, '"')
}

// maxCopied is the size of the largest value that [Object.Pieces] copies. A piece keeps all
// that it was cut from alive, and an "ok":true must not do that to a whole answer.
const maxCopied = 128

// Pieces writes the object out without copying its large values.
func (o Object) Pieces() Pieces {
	text, glue := o.appendPieces(make(Pieces, 0, 3), make([]byte, 0, o.glueSize()))
	return append(text, append(glue, '}'))
}

// PiecesWith is Pieces with one more member at the end, whose value is an object.
func (o Object) PiecesWith(name string, inner Object) Pieces {
	outer := o.With(name, nil)
	text, glue := outer.appendPieces(make(Pieces, 0, 3), make([]byte, 0, outer.glueSize()+inner.glueSize()))
	text, glue = inner.appendPieces(text, glue)
	return append(text, append(glue, "}}"...))
}

// glueSize returns the size of the object without its large values, if no name needs an escape.
func (o Object) glueSize() int {
	size := len("{}")
	for _, m := range o {
		size += len(m.Name) + len(`"":,`)
		if len(m.Value) <= maxCopied {
			size += len(m.Value)
		}
	}
	return size
}

// appendPieces writes all but the closing brace. What stands between the large values
// goes into glue, and it returns what is left of that.
func (o Object) appendPieces(text Pieces, glue []byte) (Pieces, []byte) {
	glue = append(glue, '{')
	for i, m := range o {
		if i > 0 {
			glue = append(glue, ',')
		}
		glue = append(AppendString(glue, string(m.Name)), ':')
		if len(m.Value) <= maxCopied {
			glue = append(glue, m.Value...)
			continue
		}
		text = append(text, glue, m.Value)
		glue = glue[len(glue):]
	}
	return text, glue
}

// Bool writes true or false.
func Bool(value bool) Value { return strconv.AppendBool(nil, value) }

// Int writes a whole number.
func Int(value int64) Value { return strconv.AppendInt(nil, value, 10) }
