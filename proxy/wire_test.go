package proxy_test

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/gobwas/ws"
)

// A wire is one end of a WebSocket.
type wire struct {
	net.Conn
	t       *testing.T
	in      *bufio.Reader
	client  bool
	request *http.Request // at the gateway
	header  http.Header   // at the client
	partial ws.Frame
}

func (w *wire) raw(b []byte) {
	_ = w.SetDeadline(time.Now().Add(tooLong))
	_, _ = w.Write(b) // a peer that has hung up shows in what is read
}

func (w *wire) encode(f ws.Frame) []byte {
	if w.client {
		f = ws.MaskFrame(f)
	}
	return ws.MustCompileFrame(f)
}

func (w *wire) frame(op ws.OpCode, fin bool, payload string) {
	w.raw(w.encode(ws.NewFrame(op, fin, []byte(payload))))
}

// send writes text messages, all in one write.
func (w *wire) send(messages ...string) {
	var b []byte
	for _, m := range messages {
		b = append(b, w.encode(ws.NewTextFrame([]byte(m)))...)
	}
	w.raw(b)
}

// next reads a control frame or a whole message, and holds the sidecar to RFC 6455.
func (w *wire) next() (ws.OpCode, string) {
	w.t.Helper()
	for {
		_ = w.SetDeadline(time.Now().Add(tooLong))
		state := ws.StateServerSide
		if w.client {
			state = ws.StateClientSide
		}
		if w.partial.Header.OpCode != 0 {
			state |= ws.StateFragmented
		}
		h, err := ws.ReadHeader(w.in)
		payload := make([]byte, h.Length)
		if err == nil {
			_, err = io.ReadFull(w.in, payload)
		}
		if err = cmp.Or(err, ws.CheckHeader(h, state)); err != nil {
			w.t.Fatalf("reading a frame: %v", err)
		}
		ws.Cipher(payload, h.Mask, 0)
		if h.OpCode.IsControl() {
			return h.OpCode, string(payload)
		}
		w.partial.Header.OpCode |= h.OpCode
		if w.partial.Payload = append(w.partial.Payload, payload...); h.Fin {
			whole := w.partial
			w.partial = ws.Frame{}
			return whole.Header.OpCode, string(whole.Payload)
		}
	}
}

func (w *wire) expectFrame(op ws.OpCode, payload string) {
	w.t.Helper()
	if gotOp, got := w.next(); gotOp != op || got != payload {
		w.t.Fatalf("got opcode %d, %.300q; want %d, %.300q", gotOp, got, op, payload)
	}
}

func (w *wire) expect(messages ...string) {
	w.t.Helper()
	for _, m := range messages {
		w.expectFrame(ws.OpText, m)
	}
}

func (w *wire) text() string {
	w.t.Helper()
	op, payload := w.next()
	if op != ws.OpText {
		w.t.Fatalf("got opcode %d, %q; want text", op, payload)
	}
	return payload
}

// ask sends a request that the sidecar itself must answer.
func (w *wire) ask(method string, wanted ...string) {
	w.t.Helper()
	w.send(req("q", method))
	contains(w.t, w.text(), append(wanted, `"id":"q"`)...)
}

// passes checks that a request reaches the gateway, and that nothing came before it.
func passes(c, g *wire, method string) {
	c.t.Helper()
	c.send(req("p", method))
	g.expect(req("p", method))
}

// expectClose reads a close frame, and replies to it.
func (w *wire) expectClose(code ws.StatusCode) {
	w.t.Helper()
	op, body := w.next()
	if got, reason := ws.ParseCloseFrameData([]byte(body)); op != ws.OpClose || got != code {
		w.t.Fatalf("got opcode %d, code %d, %.100q; want close %d", op, got, reason, code)
	}
	w.frame(ws.OpClose, true, body)
}

func (w *wire) expectEOF() {
	w.t.Helper()
	if rest, err := io.ReadAll(w.in); len(rest) > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		w.t.Fatalf("got %.100q, %v; want the end of the stream", rest, err)
	}
}

func closeBody(code ws.StatusCode, reason string) string {
	return string(ws.NewCloseFrameBody(code, reason))
}
