package pending

import (
	"bytes"

	"methodgate/internal/report"
)

// maxText is how much of a string is kept, and so how much of an id is compared.
const maxText = 64

// A text is the start of a JSON string, as it is written.
type text struct {
	length int
	start  [maxText]byte
}

func (t *text) bytes() []byte { return t.start[:t.length] }

func (t *text) is(word string) bool { return string(t.bytes()) == word }

// A field is a member of a message, or of an object in it, that the scanner looks for.
type field uint8

const (
	otherField field = iota
	typeField
	idField
	okField
	payloadField
	errorField
	statusField
	codeField
)

// A scanner finds what tells an answer's outcome, in JSON that comes in parts. It trusts the gateway's syntax.
type scanner struct {
	findings
	id, current text
}

// findings are the part of a scanner that starts empty for each message.
type findings struct {
	deep                        bool // the status matters
	done                        bool
	answer, hasID, ok, accepted bool
	code                        report.Result

	inString, escaped, isValue bool
	depth                      int32
	outer, inner               field // at depths 1 and 2
}

// successID returns the id of a message that begins as the gateway begins a success, or nil.
func successID(part []byte) []byte {
	const beforeID, afterID = `{"type":"res","id":"`, `","ok":true`
	if !startsWith(part, beforeID) {
		return nil
	}
	rest := part[len(beforeID):]
	end := bytes.IndexByte(rest, '"')
	if end <= 0 || rest[end-1] == '\\' || !startsWith(rest[end:], afterID) {
		return nil
	}
	return rest[:end]
}

// start is done with a message at once if it begins as the gateway begins an event.
func (s *scanner) start(part []byte, deep bool) {
	s.findings = findings{deep: deep, done: startsWith(part, `{"type":"event"`)}
	s.id.length = 0
}

func startsWith(part []byte, start string) bool {
	return len(part) >= len(start) && string(part[:len(start)]) == start
}

func (s *scanner) feed(part []byte) {
	for i := 0; i < len(part) && !s.done; i++ {
		c := part[i]
		switch {
		case !s.inString:
			s.structure(c)
		case c == '"' && !s.escaped:
			s.endString()
		default:
			s.escaped = c == '\\' && !s.escaped
			if s.current.length < maxText {
				s.current.start[s.current.length] = c
				s.current.length++
			}
		}
	}
}

func (s *scanner) structure(c byte) {
	switch c {
	case '"':
		s.inString = true
		s.current.length = 0
	case ':':
		s.isValue = true
		s.inner = otherField
		switch s.depth {
		case 1:
			s.outer = s.currentField()
		case 2:
			s.inner = s.currentField()
		}
	case '{', '[':
		s.depth++
		s.isValue = false
	case '}', ']':
		s.depth--
	case ',':
		s.isValue = false
	case 't':
		s.ok = s.ok || s.depth == 1 && s.outer == okField
		s.done = s.answer && s.hasID && s.ok && !s.deep
	}
}

func (s *scanner) currentField() field {
	switch string(s.current.bytes()) {
	case "type":
		return typeField
	case "id":
		return idField
	case "ok":
		return okField
	case "payload":
		return payloadField
	case "error":
		return errorField
	case "status":
		return statusField
	case "code":
		return codeField
	}
	return otherField
}

func (s *scanner) endString() {
	s.inString = false
	switch {
	case !s.isValue:
	case s.depth == 1 && s.outer == typeField:
		s.answer = s.current.is("res")
		s.done = !s.answer
	case s.depth == 1 && s.outer == idField:
		s.id = s.current
		s.hasID = true
	case s.outer == errorField && s.inner == codeField:
		s.code = report.ResultOf(s.current.bytes())
	case s.outer == payloadField && s.inner == statusField && s.deep:
		s.accepted = s.current.is("accepted")
		s.done = s.answer && s.hasID && s.ok
	}
}

// result is empty if another answer follows.
func (s *scanner) result() report.Result {
	switch {
	case s.accepted:
		return ""
	case s.ok:
		return report.OK
	case s.code == "":
		return report.OtherError
	}
	return s.code
}
