package main

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/gobwas/ws"
)

// Both ends of the benchmark do as little as they can, so that the proxy is
// what gets measured. They read frame headers, and write prepared bytes.

// A wire is either end of a WebSocket.
type wire struct {
	net.Conn
	in    *bufio.Reader
	spare [ws.MaxHeaderSize]byte
}

func newWire(conn net.Conn) *wire { return &wire{Conn: conn, in: bufio.NewReaderSize(conn, 64<<10)} }

// skip reads one message, and returns the start of its first frame in head.
func (w *wire) skip(head []byte) error {
	for first := true; ; first = false {
		h, err := ws.ReadHeaderBuffer(w.in, w.spare[:])
		if err != nil {
			return err
		}
		if h.OpCode == ws.OpClose {
			return io.EOF
		}
		if first && len(head) > 0 {
			start, _ := w.in.Peek(min(len(head), int(h.Length))) // Discard reports a failure
			ws.Cipher(head[:copy(head, start)], h.Mask, 0)
		}
		if _, err := w.in.Discard(int(h.Length)); err != nil || h.Fin {
			return err
		}
	}
}

// An upstream is the least that passes for a gateway.
type upstream struct {
	net.Listener
	answer, burst []byte
	requests      atomic.Int64
}

func listen(ctx context.Context) (*upstream, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	u := &upstream{Listener: l, answer: serverFrame(padded(`{"type":"res","id":"1","ok":true,"payload":{"text":"`, `"}}`, smallSize))}
	for i := range burstSize {
		head := fmt.Sprintf(`{"type":"event","event":%q,"payload":{"runId":"r1","stream":"assistant","text":"`, []string{"chat", "agent"}[i%2])
		u.burst = append(u.burst, serverFrame(padded(head, fmt.Sprintf(`"},"seq":%d}`, 1_000_000_000+i), eventSize))...)
	}
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go func() {
				defer conn.Close()
				_ = u.serve(newWire(conn)) // it ends when the client leaves
			}()
		}
	}()
	return u, nil
}

func (u *upstream) serve(w *wire) error {
	if _, err := ws.Upgrade(w.Conn); err != nil {
		return err
	}
	if _, err := w.Write(serverFrame(`{"type":"event","event":"connect.challenge","payload":{"nonce":"n","ts":1}}`)); err != nil {
		return err
	}
	if err := w.skip(nil); err != nil {
		return err
	}
	out := serverFrame(`{"type":"res","id":"c","ok":true,"payload":{"type":"hello-ok","protocol":4,"auth":{"role":"operator","scopes":["operator.write"]}}}`)
	asksForBurst := []byte(`{"type":"req","id":"` + burstID + `"`)
	head := make([]byte, len(asksForBurst))
	for answered := int64(0); ; answered++ {
		if w.in.Buffered() == 0 {
			u.requests.Add(answered)
			if _, err := w.Write(out); err != nil {
				return err
			}
			out, answered = out[:0], 0
		}
		if err := w.skip(head); err != nil {
			return err
		}
		if bytes.Equal(head, asksForBurst) {
			out = append(out, u.burst...)
		}
		out = append(out, u.answer...)
	}
}

// dial opens a connection through s, up to hello-ok.
func (s *server) dial(ctx context.Context) (*wire, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", s.addr)
	if err != nil {
		return nil, err
	}
	if s.tls != nil {
		conn = tls.Client(conn, s.tls)
	}
	w := newWire(conn)
	if err := w.greet(s.addr); err != nil {
		conn.Close()
		return nil, err
	}
	return w, nil
}

func (w *wire) greet(host string) error {
	if err := w.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		return err
	}
	early, _, err := ws.Dialer{}.Upgrade(w.Conn, &url.URL{Host: host, Path: "/"})
	if err != nil {
		return err
	}
	if early != nil {
		w.in.Reset(io.MultiReader(io.LimitReader(early, int64(early.Buffered())), w.Conn))
	}
	if err := w.skip(nil); err != nil {
		return err
	}
	return w.trip(clientFrame(`{"type":"req","id":"c","method":"connect","params":{"auth":{"token":"`+key+`"}}}`), 1)
}

// trip writes frames, and reads a number of messages.
func (w *wire) trip(frames []byte, messages int) error {
	if _, err := w.Write(frames); err != nil {
		return err
	}
	return w.read(messages)
}

func (w *wire) read(messages int) (err error) {
	for ; messages > 0 && err == nil; messages-- {
		err = w.skip(nil)
	}
	return err
}
