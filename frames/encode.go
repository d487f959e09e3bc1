package frames

import (
	"encoding/binary"
	"math"
	"math/rand/v2"

	"github.com/gobwas/ws"
)

// AppendHeader appends a frame header with no reserved bits and the shortest
// form of its length (RFC 6455, section 5.2). If masked, its last four bytes
// are a fresh random mask.
func AppendHeader(dst []byte, op ws.OpCode, fin, masked bool, length int) []byte {
	first := byte(op)
	second := byte(0)
	if fin {
		first |= 0x80
	}
	if masked {
		second = 0x80
	}
	switch {
	case length < 126:
		dst = append(dst, first, second|byte(length))
	case length <= math.MaxUint16:
		dst = binary.BigEndian.AppendUint16(append(dst, first, second|126), uint16(length))
	default:
		dst = binary.BigEndian.AppendUint64(append(dst, first, second|127), uint64(length))
	}
	if masked {
		dst = binary.BigEndian.AppendUint32(dst, rand.Uint32()) // ChaCha8, seeded by the system
	}
	return dst
}

// A Message is a whole message's payload, in pieces that may be cut anywhere.
type Message [][]byte

// Len returns the number of bytes in m.
func (m Message) Len() int {
	n := 0
	for _, piece := range m {
		n += len(piece)
	}
	return n
}
