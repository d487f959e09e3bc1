package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/testrig/standin"

	"github.com/gobwas/ws"
)

// Both ends of the benchmark do as little as they can, so that the proxy is
// what gets measured. They read frame headers, and write prepared bytes.

// A wire is either end of a WebSocket.
type wire struct {
	net.Conn
	in    *bufio.Reader
	spare [ws.MaxHeaderSize]byte
	http  bool // it is no WebSocket after all
}

// readers keeps the garbage of short connections out of the measurement.
var readers = sync.Pool{New: func() any { return bufio.NewReaderSize(nil, 64<<10) }}

func newWire(conn net.Conn) *wire {
	w := &wire{Conn: conn, in: readers.Get().(*bufio.Reader)}
	w.in.Reset(conn)
	return w
}

func (w *wire) Close() error {
	readers.Put(w.in)
	return w.Conn.Close()
}

// skip reads one message, and returns the start of its first frame in head.
func (w *wire) skip(head []byte) error {
	for first := true; ; first = false {
		header, err := ws.ReadHeaderBuffer(w.in, w.spare[:])
		if err != nil {
			return err
		}
		if header.OpCode == ws.OpClose {
			_, err := w.in.Discard(int(header.Length))
			return cmp.Or(err, errClosed)
		}
		if first && len(head) > 0 {
			start, _ := w.in.Peek(min(len(head), int(header.Length))) // Discard reports a failure
			ws.Cipher(head[:copy(head, start)], header.Mask, 0)
		}
		if _, err := w.in.Discard(int(header.Length)); err != nil || header.Fin {
			return err
		}
	}
}

var errClosed = errors.New("the peer sent a close frame")

func answer(id string, size int) []byte {
	return serverFrame(padded(`{"type":"res","id":"`+id+`","ok":true,"payload":{"text":"`, english, `"}}`, size))
}

// realisticHello has the lists of gateway 2026.9.6, and a snapshot of about the size of its own.
func realisticHello() string {
	policy, _ := authz.NewPolicy(authz.Config{Profile: authz.Auto}) // the profile exists
	presence := strings.Repeat(
		`{"host":"laptop","ip":"192.0.2.7","version":"2026.9.6","platform":"linux","mode":"cli",`+
			`"roles":["operator"],"scopes":["operator.write"],"ts":1797847323814},`,
		12,
	)
	return fmt.Sprintf(
		`{"type":"res","id":"c","ok":true,"payload":{"type":"hello-ok","protocol":4,"server":{"version":"2026.9.6","connId":"1"},`+
			`"features":{"methods":%s,"events":%s},`+
			`"snapshot":{"presence":[%s{}],"health":{"ok":true},"stateVersion":{"presence":1,"health":1},"uptimeMs":1},`+
			`"auth":{"role":"operator","scopes":["operator.write"],"deviceToken":"t"},`+
			`"policy":{"maxPayload":26214400,"tickIntervalMs":30000}}}`,
		rawjson.Strings(policy.Methods()),
		rawjson.Strings(targets.Events()),
		presence,
	)
}

// An upstream is the least that passes for a gateway.
type upstream struct {
	net.Listener
	hello, large, burst []byte
	afterID             string // the rest of a small answer
	requests            atomic.Int64
}

func listen(ctx context.Context) (*upstream, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	gateway := &upstream{
		Listener: listener,
		hello:    serverFrame(realisticHello()),
		afterID:  padded(`","ok":true,"payload":{"text":"`, english, `"}}`, smallSize-len(requestStart)-idSize),
		large:    answer(largeID, largeSize),
	}
	for i := range burstSize {
		head := fmt.Sprintf(`{"type":"event","event":%q,"payload":{"runId":"r1","stream":"assistant","text":"`,
			[]string{"chat", "agent"}[i%2])
		gateway.burst = append(gateway.burst,
			serverFrame(padded(head, english, fmt.Sprintf(`"},"seq":%d}`, 1_000_000_000+i), eventSize))...)
	}
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				w := newWire(conn)
				defer w.Close()
				_ = gateway.serve(w) // it ends when the client leaves
			}()
		}
	}()
	return gateway, nil
}

func (u *upstream) serve(peer *wire) error {
	if verb, _ := peer.in.Peek(1); string(verb) == "P" {
		return u.serveCompletions(peer)
	}
	peeked := struct {
		io.Reader
		io.Writer
	}{Reader: peer.in, Writer: peer.Conn}
	if _, err := ws.Upgrade(peeked); err != nil {
		return err
	}
	if _, err := peer.Write(serverFrame(`{"type":"event","event":"connect.challenge","payload":{"nonce":"n","ts":1}}`)); err != nil {
		return err
	}
	const before = len(requestStart)
	head := make([]byte, before+idSize+1)
	if err := peer.skip(head); err != nil {
		return err
	}
	if bytes.HasPrefix(head[before:], []byte(`connect"`)) { // the id on the sidecar's own connections
		return u.serveOwn(peer)
	}
	if _, err := peer.Write(u.hello); err != nil {
		return err
	}
	var out []byte
	for answered := int64(0); ; answered++ {
		if peer.in.Buffered() == 0 && answered > 0 {
			u.requests.Add(answered)
			if _, err := peer.Write(out); err != nil {
				return err
			}
			out = out[:0]
			answered = 0
		}
		if err := peer.skip(head); errors.Is(err, errClosed) {
			_, err = peer.Write(ws.CompiledCloseNormalClosure)
			return err
		} else if err != nil {
			return err
		}
		id, _, _ := bytes.Cut(head[before:], []byte(`"`))
		switch string(id) {
		case burstID:
			out = appendAnswer(append(out, u.burst...), id, u.afterID)
		case largeID:
			u.requests.Add(1)
			answered--
			if _, err := peer.Write(u.large); err != nil {
				return err
			}
		default:
			out = appendAnswer(out, id, u.afterID)
		}
	}
}

// serveOwn tells the sidecar that its settings are safe, and that there are no sessions.
func (u *upstream) serveOwn(peer *wire) error {
	out := serverFrame(strings.Replace(realisticHello(), `"id":"c"`, `"id":"connect"`, 1))
	head := make([]byte, len(requestStart+`1234567","method":"plugins.list"`))
	for {
		if peer.in.Buffered() == 0 {
			if _, err := peer.Write(out); err != nil {
				return err
			}
			out = out[:0]
		}
		if err := peer.skip(head); err != nil {
			return err
		}
		id, rest, _ := bytes.Cut(head[len(requestStart):], []byte(`","method":"`))
		method, _, _ := bytes.Cut(rest, []byte(`"`))
		payload := cmp.Or(standin.Settings(string(method)), `{"session":null}`)
		out = appendAnswer(out, id, `","ok":true,"payload":`+payload+`}`)
	}
}

const (
	requestStart = `{"type":"req","id":"`
	idSize       = 36 // as a UUID
)

// appendAnswer appends a frame, with no garbage that would count against the sidecar.
func appendAnswer(out, id []byte, rest string) []byte {
	const start = `{"type":"res","id":"`
	out = frames.AppendHeader(out, ws.OpText, true, false, len(start)+len(id)+len(rest))
	out = append(out, start...)
	out = append(out, id...)
	return append(out, rest...)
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
	if s.http {
		w.http = true
		return w, nil
	}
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
	return w.trip(clientFrame(
		`{"type":"req","id":"c","method":"connect","params":{"minProtocol":4,"maxProtocol":4,`+
			`"client":{"id":"cli","mode":"cli","version":"1","platform":"linux"},`+
			`"role":"operator","scopes":["operator.write"],"auth":{"token":"`+key+`"}}}`,
	), 1)
}

// visit connects, makes one trip and closes, as the CLI does.
func (s *server) visit(ctx context.Context, frames []byte) error {
	w, err := s.dial(ctx)
	if err != nil {
		return err
	}
	defer w.Close()
	if err := w.trip(frames, 1); err != nil {
		return err
	}
	if err := w.trip(ws.MustCompileFrame(ws.MaskFrame(ws.NewCloseFrame(ws.NewCloseFrameBody(ws.StatusNormalClosure, "")))),
		1); !errors.Is(err, errClosed) {
		return fmt.Errorf("no close frame came back: %w", err)
	}
	return nil
}

// trip writes frames, and reads a number of messages.
func (w *wire) trip(frames []byte, messages int) error {
	if _, err := w.Write(frames); err != nil {
		return err
	}
	return w.read(messages)
}

func (w *wire) read(messages int) (err error) {
	if w.http {
		return readCompletion(w.in)
	}
	for ; messages > 0 && err == nil; messages-- {
		err = w.skip(nil)
	}
	return err
}
