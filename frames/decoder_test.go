package frames

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"testing"
	"unicode/utf8"

	"github.com/gobwas/ws"
)

// decoded lists the whole messages and control frames in a stream, up to a violation.
func decoded(stream []byte, masked bool, piece int) (got []string, failed bool) {
	d := Decoder{Masked: masked}
	var message []byte
	for in := range slices.Chunk(bytes.Clone(stream), piece) {
		err := d.Decode(in, func(p *Part) error {
			if p.Op.IsControl() {
				got = append(got, fmt.Sprintf("%d %q", p.Op, p.Payload))
				return nil
			}
			if p.First {
				message = nil
			}
			if message = append(message, p.Payload...); p.Last && p.Size == int64(len(message)) {
				got = append(got, fmt.Sprintf("%d %q", p.Op, message))
			}
			return nil
		})
		if err != nil {
			return got, true
		}
	}
	return got, false
}

// decodedSlowly does the same a whole frame at a time. It may not yet have
// noticed broken text in a message that has not ended.
func decodedSlowly(stream []byte, masked bool) (got []string, failed, unfinished bool) {
	r, state := bytes.NewReader(stream), ws.StateClientSide
	if masked {
		state = ws.StateServerSide
	}
	var message []byte
	var op ws.OpCode
	for r.Len() > 0 {
		h, err := ws.ReadHeader(r)
		if err == nil && ws.CheckHeader(h, state) != nil {
			return got, true, false
		}
		if err != nil || h.Length > int64(r.Len()) {
			return got, false, true
		}
		payload, _ := io.ReadAll(io.LimitReader(r, h.Length))
		ws.Cipher(payload, h.Mask, 0)
		if h.OpCode == ws.OpClose && len(payload) > 0 && ws.CheckCloseFrameData(ws.ParseCloseFrameData(payload)) != nil {
			return got, true, false
		}
		if h.OpCode.IsControl() {
			got = append(got, fmt.Sprintf("%d %q", h.OpCode, payload))
			continue
		}
		if h.OpCode != ws.OpContinuation {
			op, message = h.OpCode, nil
		}
		message, state = append(message, payload...), state.Set(ws.StateFragmented)
		if op == ws.OpText && !couldBeText(message, h.Fin) {
			return got, true, false
		}
		if h.Fin {
			got, state = append(got, fmt.Sprintf("%d %q", op, message)), state.Clear(ws.StateFragmented)
		}
	}
	return got, false, false
}

func couldBeText(b []byte, whole bool) bool {
	for len(b) > 0 && (whole || utf8.FullRune(b)) {
		r, n := utf8.DecodeRune(b)
		if r == utf8.RuneError && n == 1 {
			return false
		}
		b = b[n:]
	}
	return true
}

func FuzzDecoder(f *testing.F) {
	for _, masked := range []bool{false, true} {
		var stream bytes.Buffer
		for _, frame := range []ws.Frame{
			ws.NewFrame(ws.OpText, false, []byte("caf\xc3")), ws.NewPingFrame([]byte("ping")), ws.NewFrame(ws.OpContinuation, false, nil),
			ws.NewFrame(ws.OpContinuation, true, []byte("\xa9 😀")), ws.NewBinaryFrame(bytes.Repeat([]byte{0xff}, 200)),
			ws.NewTextFrame(nil), ws.NewCloseFrame(ws.NewCloseFrameBody(1012, "bye")),
		} {
			if masked {
				frame = ws.MaskFrameWith(frame, [4]byte{1, 2, 3, 4})
			}
			stream.Write(ws.MustCompileFrame(frame))
		}
		for piece := range uint8(20) {
			f.Add(stream.Bytes(), masked, piece)
		}
	}
	f.Add([]byte("\x82\x7f\x7f\xff\xff\xff\xff\xff\xff\xffabc"), false, uint8(3))
	f.Fuzz(func(t *testing.T, stream []byte, masked bool, piece uint8) {
		got, failed := decoded(stream, masked, int(piece)+1)
		want, wantFailed, unfinished := decodedSlowly(stream, masked)
		if !slices.Equal(got, want) || failed != wantFailed && !unfinished {
			t.Fatalf("got %q, failed %v; want %q, %v", got, failed, want, wantFailed)
		}
	})
}

func TestAppendHeaderAgreesWithTheLibrary(t *testing.T) {
	for _, length := range []int64{0, 125, 126, 65535, 65536, 1 << 40} {
		for _, h := range []ws.Header{{Fin: true, OpCode: ws.OpText, Length: length}, {Length: length, Masked: true}} {
			got, want := AppendHeader(nil, h.OpCode, h.Fin, h.Masked, int(length)), new(bytes.Buffer)
			if h.Masked {
				h.Mask = [4]byte(got[len(got)-4:])
			}
			if err := ws.WriteHeader(want, h); err != nil || !bytes.Equal(got, want.Bytes()) {
				t.Errorf("%+v: got %x, want %x", h, got, want.Bytes())
			}
		}
	}
}
