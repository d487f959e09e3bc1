// Package pending counts a connection's requests that have not had their last
// answer, so that a clean stop can wait for them. It decides nothing about what
// passes.
package pending

import (
	"bytes"
	"sync/atomic"
)

// A Count is one connection's. One goroutine calls Sent, another Scan and
// Delivered, and any may call Open.
//
// Most methods answer once, and then the first bytes of a message are enough. A
// few first answer with the status "accepted". From such a request on, until
// nothing is open, each answer is read through as it streams past.
type Count struct {
	state atomic.Int64 // the number of open requests, and the flag twice

	final int64 // answers that have been scanned and not yet delivered
	scan  scanner
}

const twice = 1 << 62

// Sent counts a request. known says that the policy names its method: one that a
// later gateway has added may well answer twice.
func (c *Count) Sent(method []byte, known bool) {
	c.state.Add(1)
	if !known || string(method) == "agent" || bytes.HasSuffix(method, []byte(".approval.request")) {
		c.state.Or(twice)
	}
}

// Scan takes the next part of a message from the gateway.
func (c *Count) Scan(part []byte, first, last bool) {
	if first {
		c.scan.start(part, c.state.Load()&twice != 0)
	}
	if !c.scan.done {
		c.scan.feed(part)
	}
	if last && c.scan.answer && !c.scan.accepted {
		c.final++
	}
}

// Delivered says that the messages scanned so far have been written.
func (c *Count) Delivered() {
	for c.final > 0 {
		was := c.state.Load()
		now := was - c.final
		if was&^twice <= c.final {
			now = 0
		}
		if c.state.CompareAndSwap(was, now) {
			c.final = 0
		}
	}
}

// Open reports whether a request awaits an answer.
func (c *Count) Open() bool { return c.state.Load()&^twice > 0 }

// A scanner finds type and payload.status in JSON that comes in parts, and keeps
// none of it. It trusts the gateway's syntax.
type scanner struct {
	deep             bool // the status matters
	done             bool
	answer, accepted bool

	inString, escaped, isValue bool
	depth                      int32
	length                     uint8 // of the current string, up to one more than text holds
	text                       [len("accepted")]byte
	inType, inPayload          bool // the current field of the message
	inStatus                   bool // the current field one level down
}

func (s *scanner) start(part []byte, deep bool) {
	const answer, event = `{"type":"res"`, `{"type":"event"` // as the gateway starts them
	quick := !deep && len(part) >= len(answer) && string(part[:len(answer)]) == answer
	*s = scanner{deep: deep, answer: quick, done: quick || len(part) >= len(event) && string(part[:len(event)]) == event}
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
			if int(s.length) < len(s.text) {
				s.text[s.length] = c
			}
			s.length = min(s.length+1, uint8(len(s.text)+1))
		}
	}
}

func (s *scanner) is(word string) bool {
	return int(s.length) == len(word) && string(s.text[:len(word)]) == word
}

func (s *scanner) structure(c byte) {
	switch c {
	case '"':
		s.inString = true
		s.length = 0
	case ':':
		s.isValue = true
		s.inStatus = s.depth == 2 && s.is("status")
		if s.depth == 1 {
			s.inType = s.is("type")
			s.inPayload = s.is("payload")
		}
	case '{', '[':
		s.depth++
		s.isValue = false
	case '}', ']':
		s.depth--
	case ',':
		s.isValue = false
	}
}

func (s *scanner) endString() {
	s.inString = false
	switch {
	case s.isValue && s.depth == 1 && s.inType:
		s.answer = s.is("res")
		s.done = !s.answer || !s.deep
	case s.isValue && s.inPayload && s.inStatus && s.deep:
		s.accepted = s.is("accepted")
		s.done = s.answer
	}
}
