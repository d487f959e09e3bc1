//go:build linux

package soak

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/gobwas/ws"
)

// request returns a message whose id has its number, and the size of the answer that it asks for.
func request(number int, method string, size, answerSize int) []byte {
	return fmt.Appendf(nil, `{"type":"req","id":"%d:%d","method":"%s","params":{"text":"%s"}}`, number, answerSize, method, filler(size))
}

func filler(size int) string { return strings.Repeat("café 日本 😀 ", size/18) }

// An arrival is a request as the gateway got it.
type arrival struct {
	number int
	binary bool
	sum    uint32
}

// A gateway answers everything, and records what came on each connection, by path.
type gateway struct {
	addr string
	stop func()

	mu       sync.Mutex
	arrivals map[string][]arrival
}

func newGateway(tb testing.TB) *gateway {
	g := &gateway{addr: "127.0.0.1:0", arrivals: map[string][]arrival{}}
	g.start()
	tb.Cleanup(func() { g.stop() })
	return g
}

func (g *gateway) start() {
	ctx, cancel := context.WithCancel(context.Background())
	l := must(new(net.ListenConfig).Listen(ctx, "tcp", g.addr))
	server := &http.Server{Handler: g, BaseContext: func(net.Listener) context.Context { return ctx }}
	g.addr, g.stop = l.Addr().String(), func() { cancel(); _, _ = l.Close(), server.Close() }
	go func() { _ = server.Serve(l) }()
}

func (g *gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	conn.SetReadLimit(-1)
	ctx, in := r.Context(), bufio.NewReader(nil)
	if _, _, err = conn.Read(ctx); err == nil {
		err = conn.Write(ctx, websocket.MessageText,
			[]byte(`{"type":"res","id":"c","ok":true,"payload":{"type":"hello-ok","protocol":4,"auth":{"role":"operator","scopes":["operator.admin"]}}}`))
	}
	for err == nil {
		kind, message, readErr := conn.Reader(ctx)
		if readErr != nil {
			return
		}
		a, answerSize, sum := arrival{number: -1, binary: kind == websocket.MessageBinary}, 0, crc32.NewIEEE()
		in.Reset(io.TeeReader(message, sum))
		_, _ = fmt.Fscanf(in, `{"type":"req","id":"%d:%d"`, &a.number, &answerSize) // or the number stays one that nobody sent
		if _, err = io.Copy(io.Discard, in); err != nil || ctx.Err() != nil {
			return
		}
		a.sum = sum.Sum32()
		g.mu.Lock()
		g.arrivals[r.URL.Path] = append(g.arrivals[r.URL.Path], a)
		g.mu.Unlock()
		err = conn.Write(ctx, websocket.MessageText, fmt.Appendf(nil, `{"type":"res","id":"%d:%d","ok":true,"payload":"%s"}`, a.number, answerSize, filler(answerSize)))
	}
}

// A client writes whatever frames it likes.
type client struct {
	*net.TCPConn
	in      *bufio.Reader
	partial []byte
}

func frame(op ws.OpCode, fin bool, payload []byte) []byte {
	return ws.MustCompileFrame(ws.MaskFrame(ws.NewFrame(op, fin, payload)))
}

func (r *rig) upgrade(path string) (*client, error) {
	conn, in, _, err := ws.Dialer{Timeout: patience}.Dial(r.tb.Context(), r.URL()+path)
	if err != nil {
		return nil, err
	}
	if in == nil {
		in = bufio.NewReader(conn)
	}
	return &client{TCPConn: conn.(*net.TCPConn), in: in}, nil
}

func (r *rig) connect(path string) (*client, error) {
	c, err := r.upgrade(path)
	if err != nil {
		return nil, err
	}
	if err := c.call(frame(ws.OpText, true, []byte(`{"type":"req","id":"c","method":"connect","params":{}}`))); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

type answer struct {
	ID      string
	OK      bool
	Payload json.RawMessage
}

var errGarbled = errors.New("a message is not JSON")

// next reads an answer, or returns nil for a pong.
func (c *client) next() (*answer, error) {
	for {
		_ = c.SetReadDeadline(time.Now().Add(patience)) // or the read fails
		h, err := ws.ReadHeader(c.in)
		payload := make([]byte, min(h.Length, 4<<20))
		if err == nil {
			_, err = io.ReadFull(c.in, payload)
		}
		switch {
		case err != nil || h.OpCode == ws.OpPong:
			return nil, err
		case h.OpCode == ws.OpClose:
			code, reason := ws.ParseCloseFrameData(payload)
			return nil, fmt.Errorf("closed with %d, %s", code, reason)
		}
		if c.partial = append(c.partial, payload...); h.Fin {
			a := new(answer)
			if json.Unmarshal(c.partial, a) != nil {
				return nil, errGarbled
			}
			c.partial = nil
			return a, nil
		}
	}
}

func (c *client) write(b []byte) error {
	_ = c.SetWriteDeadline(time.Now().Add(patience)) // or the write fails
	_, err := c.Write(b)
	return err
}

// call sends one request, and expects success.
func (c *client) call(frames []byte) error {
	writeErr := c.write(frames)
	a, err := c.next()
	if err == nil && !a.OK {
		err = errors.New("refused")
	}
	return errors.Join(err, writeErr)
}
