package proxy_test

import (
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/gobwas/ws"

	"methodgate/proxy"
)

// TestRFC6455 plays each case from the client and then from the gateway.
func TestRFC6455(t *testing.T) {
	t.Parallel()
	type frame struct {
		first   byte // FIN, RSV and opcode
		payload string
	}
	const (
		more, text, binary, final, closing, ping, pong = 0x00, 0x01, 0x02, 0x80, 0x88, 0x89, 0x8a
		head, tail                                     = `{"type":"req","id":"1","method":"health","params":"`, `"}`
	)
	type rfcCase struct {
		name       string
		send, want []frame
		fail       ws.StatusCode
	}
	same := func(name string, f ...frame) rfcCase { return rfcCase{name: name, send: f, want: f} }
	broken := func(name string, code ws.StatusCode, f ...frame) rfcCase {
		return rfcCase{name: name, send: f, fail: code}
	}
	cases := []rfcCase{
		same("text", frame{final | text, head + "é😀" + tail}),
		same("binary", frame{final | binary, head + tail}),
		same("ping and pong", frame{ping, ""}, frame{ping, strings.Repeat("\xff", 125)}, frame{pong, "unasked"}),
		same("close with no code", frame{closing, ""}),
		same("close with the longest reason", frame{closing, closeBody(1000, "") + strings.Repeat("日", 41)}),
		{
			name: "fragments, some empty",
			send: []frame{{text, ""}, {more, head}, {more, ""}, {more, tail}, {final, ""}},
			want: []frame{{final | text, head + tail}},
		},
		{
			name: "ping between fragments",
			send: []frame{{text, head}, {ping, "p"}, {final, tail}},
			want: []frame{{ping, "p"}, {final | text, head + tail}},
		},
		{
			name: "close between fragments",
			send: []frame{{text, head}, {closing, closeBody(1000, "")}},
			want: []frame{{closing, closeBody(1000, "")}},
		},
		{
			name: "a character in four fragments",
			send: []frame{{text, head + "\xf0"}, {more, "\x9f"}, {more, "\x98"}, {final, "\x80" + tail}},
			want: []frame{{final | text, head + "😀" + tail}},
		},
		{name: "data after close", send: []frame{{closing, ""}, {final | text, head + tail}}, want: []frame{{closing, ""}}},

		broken("ping over 125 bytes", 1002, frame{ping, strings.Repeat("x", 126)}),
		broken("fragmented ping", 1002, frame{ping &^ final, "x"}),
		broken("continuation of nothing", 1002, frame{final, head + tail}),
		broken("message inside a message", 1002, frame{text, head}, frame{final | text, head + tail}),
		broken("close with one byte", 1002, frame{closing, "\x03"}),
		broken("close reason not UTF-8", 1007, frame{closing, closeBody(1000, "") + "\xff"}),
		broken("overlong UTF-8", 1007, frame{final | text, head + "\xc0\xaf" + tail}),
		broken("surrogate in UTF-8", 1007, frame{final | text, head + "\xed\xa0\x80" + tail}),
		broken("past U+10FFFF, across fragments", 1007, frame{text, head + "\xf4"}, frame{more, "\x90"}),
		broken("text ends inside a character", 1007, frame{text, head + tail + "\xe6\x97"}, frame{final, ""}),
	}
	for _, first := range []byte{0xc1, 0xa1, 0x91, 0xc9, 0x83, 0x84, 0x85, 0x86, 0x87, 0x8b, 0x8c, 0x8d, 0x8e, 0x8f} {
		cases = append(cases, broken(fmt.Sprintf("reserved bit or opcode %#x", first), 1002, frame{first, head + tail}))
	}
	for _, code := range []ws.StatusCode{1000, 1001, 1002, 1003, 1007, 1008, 1009, 1010, 1011, 1012, 1013, 1014, 3000, 4008, 4999} {
		cases = append(cases, same(fmt.Sprint("close ", code), frame{closing, closeBody(code, "why")}))
	}
	for _, code := range []ws.StatusCode{0, 999, 1004, 1005, 1006, 1015, 1016, 2999, 5000, 65535} {
		cases = append(cases, broken(fmt.Sprint("close ", code), 1002, frame{closing, closeBody(code, "")}))
	}

	r := newRig(t, proxy.Config{})
	eachWay := func(name string, play func(from, to *wire, toldOnFailure ws.StatusCode)) {
		for _, way := range []string{"client", "gateway"} {
			c, g := r.open(reader)
			t.Run(name+" from the "+way, func(t *testing.T) {
				if c.t, g.t = t, t; way == "client" {
					play(c, g, ws.StatusGoingAway)
				} else {
					play(g, c, ws.StatusInternalServerError)
				}
			})
			c.Close()
			g.Close()
		}
	}
	for _, c := range cases {
		for _, piece := range []int{1 << 20, 1} {
			eachWay(fmt.Sprint(c.name, " in pieces of ", piece), func(from, to *wire, told ws.StatusCode) {
				var stream []byte
				for _, f := range c.send {
					encoded := from.encode(ws.NewFrame(0, false, []byte(f.payload)))
					encoded[0] = f.first
					stream = append(stream, encoded...)
				}
				for b := range slices.Chunk(stream, piece) {
					from.raw(b)
				}
				for _, f := range c.want {
					if to.expectFrame(ws.OpCode(f.first&0xf), f.payload); f.first == closing {
						to.frame(ws.OpClose, true, closeBody(4000, "reply"))
						from.expectFrame(ws.OpClose, closeBody(4000, "reply"))
						to.expectEOF()
						from.expectEOF()
					}
				}
				if c.fail != 0 {
					from.expectClose(c.fail)
					from.expectEOF()
					if to.client && piece == 1 { // half of a frame may have reached it, which no close frame can follow
						from.Close()
						must(0, to.Conn.(*net.TCPConn).CloseWrite())
						must(io.ReadAll(to.in))
					} else {
						to.expectClose(told)
					}
				}
			})
		}
	}
	eachWay("wrong masking", func(from, to *wire, told ws.StatusCode) {
		from.raw(to.encode(ws.NewTextFrame([]byte(head + tail))))
		from.expectClose(1002)
		to.expectClose(told)
	})
	eachWay("length with its top bit set", func(from, to *wire, told ws.StatusCode) {
		encoded := from.encode(ws.NewTextFrame(make([]byte, 1<<16)))[:14]
		encoded[2] = 0x80
		from.raw(encoded)
		from.expectClose(1002)
		to.expectClose(told)
	})
	eachWay("length longer than it need be", func(from, to *wire, _ ws.StatusCode) {
		encoded := from.encode(ws.NewTextFrame([]byte(head + tail)))
		from.raw(append([]byte{encoded[0], encoded[1]&0x80 | 126, 0, encoded[1] & 0x7f}, encoded[2:]...))
		to.expect(head + tail)
	})
}
