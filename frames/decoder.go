// Package frames reads and writes the gateway's wire format: WebSocket frames
// (RFC 6455), the JSON envelope inside them, and error answers.
// It knows no policy and does no I/O.
package frames

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/gobwas/ws"
)

// A Part is a whole control frame, or the next bytes of a message.
type Part struct {
	Op          ws.OpCode // of the message, on its continuations too
	First, Last bool      // whether the part starts or ends its message
	Size        int64     // the message's length as far as its headers have declared it
	Payload     []byte    // unmasked; valid until the visitor returns

	// Frame is the part with its header, as it came, if that is one whole,
	// unmasked frame of a message. Otherwise it is nil.
	Frame []byte

	// Starts says that the part is the first of a message's frame, Left how many
	// bytes of that frame follow the part, and Fin whether it is the last frame.
	Starts, Fin bool
	Left        int64
}

// A Violation is a breach of RFC 6455, with the close code that answers it.
type Violation struct {
	Code   ws.StatusCode
	Reason string
}

func (v *Violation) Error() string { return v.Reason }

func protocolError(err error) error {
	return &Violation{Code: ws.StatusProtocolError, Reason: err.Error()}
}

func notUTF8() error {
	return &Violation{Code: ws.StatusInvalidFramePayloadData, Reason: "text is not valid UTF-8"}
}

// A Decoder checks one direction of a WebSocket connection and splits it into
// parts. It keeps at most one control frame between calls, so the caller needs
// no buffer while the connection is quiet. The zero value reads a server.
type Decoder struct {
	// Masked says that the peer is a client, which must mask its frames.
	Masked bool

	fragmented bool // a message is waiting for its next frame
	inFrame    bool // header is complete, and its payload is not
	header     ws.Header
	done       int64 // of the header's payload
	message    Part
	control    Part
	text       utf8Stream

	carry []byte // an incomplete header, or the start of a control frame's payload
}

// Decode unmasks in, the next bytes of the stream, in place, and calls visit
// for each part. A message's header is reported at once, even with no payload
// yet. Decode returns visit's first error or a [*Violation]; after either, the
// Decoder must not be used again.
func (d *Decoder) Decode(in []byte, visit func(*Part) error) (err error) {
	for len(in) > 0 && err == nil {
		frame := in
		whole := !d.inFrame && len(d.carry) == 0 && !d.Masked
		if !d.inFrame {
			in, err = d.readHeader(in)
			if err != nil || !d.inFrame {
				break
			}
		}
		n := min(int64(len(in)), d.header.Length-d.done)
		payload := in[:n]
		in = in[n:]
		if d.Masked {
			ws.Cipher(payload, d.header.Mask, int(d.done%4))
		}
		d.done += n
		d.inFrame = d.done < d.header.Length
		if d.header.OpCode.IsControl() {
			err = d.controlPart(payload, visit)
		} else {
			d.message.Frame = nil
			if whole && !d.inFrame {
				d.message.Frame = frame[:len(frame)-len(in)]
			}
			err = d.messagePart(payload, visit)
		}
	}
	// The caller's buffer goes back to a pool; do not keep it alive.
	d.message.Payload = nil
	d.message.Frame = nil
	d.control.Payload = nil
	return err
}

// readHeader consumes a header, or as much of one as in holds.
func (d *Decoder) readHeader(in []byte) (rest []byte, err error) {
	head := in
	carried := len(d.carry)
	if carried > 0 {
		head = append(d.carry, in[:min(len(in), ws.MaxHeaderSize)]...) //nolint:gocritic // carry is set below
	}
	header := &d.header
	size := parseHeader(head, header)
	if size == 0 {
		d.carry = append(d.carry[:0], head...)
		return nil, nil
	}
	if header.Length < 0 {
		return nil, protocolError(ws.ErrHeaderLengthMSB)
	}
	if err := ws.CheckHeader(*header, d.state()); err != nil {
		return nil, protocolError(err)
	}
	d.done = 0
	d.inFrame = true
	d.carry = d.carry[:0]
	if !header.OpCode.IsControl() {
		if !d.fragmented {
			d.message = Part{Op: header.OpCode, First: true}
		}
		d.message.Size += min(header.Length, math.MaxInt64-d.message.Size)
		d.message.Starts = true
		d.message.Fin = header.Fin
		d.fragmented = !header.Fin
	}
	return in[size-carried:], nil
}

// parseHeader reads the header that starts b (RFC 6455, section 5.2). It returns
// its size, or 0 if b holds only a part. Package ws would need an io.Reader.
func parseHeader(b []byte, header *ws.Header) (size int) {
	if len(b) < 2 {
		return 0
	}
	header.Fin = b[0]&0x80 != 0
	header.Rsv = b[0] >> 4 & 7
	header.OpCode = ws.OpCode(b[0] & 0x0f)
	header.Masked = b[1]&0x80 != 0
	header.Length = int64(b[1] & 0x7f)
	switch {
	case header.Length < 126:
		size = 2
	case header.Length == 126 && len(b) >= 4:
		size = 4
		header.Length = int64(binary.BigEndian.Uint16(b[2:]))
	case header.Length == 127 && len(b) >= 10:
		size = 10
		header.Length = int64(binary.BigEndian.Uint64(b[2:]))
	default:
		return 0
	}
	if !header.Masked {
		return size
	}
	if len(b) < size+4 {
		return 0
	}
	header.Mask = [4]byte(b[size:])
	return size + 4
}

func (d *Decoder) state() ws.State {
	state := ws.StateClientSide
	if d.Masked {
		state = ws.StateServerSide
	}
	if d.fragmented {
		state |= ws.StateFragmented
	}
	return state
}

func (d *Decoder) messagePart(payload []byte, visit func(*Part) error) error {
	part := &d.message
	part.Payload = payload
	part.Last = !d.inFrame && !d.fragmented
	part.Left = d.header.Length - d.done
	if part.Op == ws.OpText && !d.text.valid(payload, part.Last) { // RFC 6455, section 8.1
		return notUTF8()
	}
	err := visit(part)
	part.First = false
	part.Starts = false
	return err
}

func (d *Decoder) controlPart(payload []byte, visit func(*Part) error) error {
	if d.inFrame || len(d.carry) > 0 {
		d.carry = append(d.carry, payload...)
		if d.inFrame {
			return nil
		}
		payload = d.carry
		d.carry = d.carry[:0]
	}
	if d.header.OpCode == ws.OpClose {
		if err := checkClose(payload); err != nil {
			return err
		}
	}
	d.control = Part{Op: d.header.OpCode, First: true, Last: true, Size: d.header.Length, Payload: payload}
	return visit(&d.control)
}

// checkClose applies RFC 6455, sections 5.5.1 and 7.4, to a close frame's body.
func checkClose(body []byte) error {
	switch len(body) {
	case 0:
		return nil
	case 1:
		return &Violation{Code: ws.StatusProtocolError, Reason: "close frame with half a status code"}
	}
	err := ws.CheckCloseFrameData(ws.ParseCloseFrameData(body))
	switch {
	case errors.Is(err, ws.ErrProtocolInvalidUTF8):
		return notUTF8()
	case err != nil:
		return protocolError(err)
	}
	return nil
}
