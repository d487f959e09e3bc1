//go:build linux

package soak

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"
	"github.com/gobwas/ws"
)

// request returns a message whose id has its number, and the size of the answer that it asks for.
func request(number int, method string, size, answerSize int) []byte {
	return fmt.Appendf(nil, `{"type":"req","id":"%d:%d","method":"%s","params":{"text":"%s"}}`, number, answerSize, method,
		filler(size))
}

func filler(size int) string { return strings.Repeat("café 日本 😀 ", size/18) }

// An arrival is a request as the gateway got it.
type arrival struct {
	number int
	binary bool
	sum    uint32
}

// A gateway answers everything, and records what came on each connection, by the
// name in its connect. With some answers come two events: the agent shop's, and another's.
type gateway struct {
	addr    string
	handler http.Handler
	stop    func()

	mu       sync.Mutex
	arrivals map[string][]arrival
	leaks    int // requests of a bound key for another agent
}

func newGateway(tb testing.TB, handler http.Handler) *gateway {
	g := &gateway{addr: "127.0.0.1:0", arrivals: map[string][]arrival{}}
	g.handler = cmp.Or(handler, http.Handler(g))
	g.start()
	tb.Cleanup(func() { g.stop() })
	return g
}

func (g *gateway) start() {
	ctx, cancel := context.WithCancel(context.Background())
	l := must(new(net.ListenConfig).Listen(ctx, "tcp", g.addr))
	server := &http.Server{Handler: g.handler, BaseContext: func(net.Listener) context.Context { return ctx }}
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
	send := func(format string, args ...any) {
		if err == nil { // once ctx has ended, a write can fail and the next succeed, which would leave a gap
			err = conn.Write(ctx, websocket.MessageText, fmt.Appendf(nil, format, args...))
		}
	}
	send(`{"type":"event","event":"connect.challenge","payload":{"nonce":"n"}}`)
	var connect struct{ Params struct{ UserAgent string } }
	if wsjson.Read(ctx, conn, &connect) != nil {
		return
	}
	send(
		`{"type":"res","id":"c","ok":true,"payload":{"type":"hello-ok","protocol":4,"server":{"version":"2026.9.6"},"auth":{"role":"operator","scopes":["operator.admin"]}}}`,
	)
	name, seq := connect.Params.UserAgent, 0
	events := func() {
		send(`{"type":"event","event":"agent","payload":{"sessionKey":"agent:main:main"},"seq":%d}`, seq+1)
		send(`{"type":"event","event":"chat","payload":{"sessionKey":"agent:shop:main"},"seq":%d}`, seq+2)
		seq += 2
	}
	for name == "bound" && err == nil {
		var req struct {
			ID     string
			Params struct {
				SessionKey string
				Limit      int
			}
		}
		if wsjson.Read(ctx, conn, &req) != nil {
			return
		}
		if req.Params.SessionKey != "agent:shop:main" {
			g.mu.Lock()
			g.leaks++
			g.mu.Unlock()
		}
		events()
		send(`{"type":"res","id":%q,"ok":true,"payload":{"sessionInfo":{"spawnedBy":"agent:main:main"},"text":"%s"}}`, req.ID,
			filler(req.Params.Limit))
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
		g.arrivals[name] = append(g.arrivals[name], a)
		g.mu.Unlock()
		if a.number%8 == 7 {
			events()
		}
		send(`{"type":"res","id":"%d:%d","ok":true,"payload":"%s"}`, a.number, answerSize, filler(answerSize))
	}
}

// A client writes whatever frames it likes.
type client struct {
	net.Conn
	tcp    *net.TCPConn
	in     *bufio.Reader
	narrow bool // it must hear nothing of the agent main
	seq    int
}

func frame(op ws.OpCode, fin bool, payload []byte) []byte {
	return ws.MustCompileFrame(ws.MaskFrame(ws.NewFrame(op, fin, payload)))
}

// The addresses that clients come from.
const members, strangers, wellBehaved = "127.0.0.1", "127.0.0.2", "127.0.0.3"

func (r *rig) dial(from string) (*client, error) {
	conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}).DialContext(r.tb.Context(), "tcp", r.Addr)
	if err != nil {
		return nil, err
	}
	c := &client{Conn: conn, tcp: conn.(*net.TCPConn)}
	if r.keys != nil {
		c.Conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
	}
	return c, c.SetDeadline(time.Now().Add(tooLong))
}

// Close does not wait for the sidecar, as closing TLS would.
func (c *client) Close() error { return c.tcp.Close() }

func (r *rig) upgrade(from string) (*client, error) {
	c, err := r.dial(from)
	if err != nil {
		return nil, err
	}
	if c.in, _, err = (ws.Dialer{}).Upgrade(c.Conn, &url.URL{Host: r.Addr, Path: "/"}); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	if c.in == nil {
		c.in = bufio.NewReader(c.Conn)
	}
	return c, nil
}

// connect signs in with the named key, if there are keys. The gateway knows the connection by name.
func (r *rig) connect(key, name string) (*client, error) {
	return r.connectWith(cmp.Or(r.keys[key], key), name, r.keys != nil && (key == "filtered" || key == "bound"),
		map[bool]string{true: wellBehaved, false: members}[key == "good"])
}

func (r *rig) connectWith(secret, name string, narrow bool, from string) (*client, error) {
	c, err := r.upgrade(from)
	if err != nil {
		return nil, err
	}
	c.narrow = narrow
	if err := c.call(frame(ws.OpText, true,
		fmt.Appendf(nil, `{"type":"req","id":"c","method":"connect","params":{"minProtocol":4,"userAgent":%q,"auth":{"token":%q}}}`,
			name, secret))); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// history is a bound key's request, for an answer of the given size.
func history(id int, agent string, answerSize int) []byte {
	return frame(ws.OpText, true,
		fmt.Appendf(nil, `{"type":"req","id":"%d","method":"chat.history","params":{"sessionKey":"agent:%s:main","limit":%d}}`, id,
			agent, answerSize))
}

type answer struct {
	ID      string
	OK      bool
	Seq     int
	Event   string
	Payload json.RawMessage
	Error   struct{ Message string }
}

var errGarbled = errors.New("a wrong message")

// next checks events until it reads an answer, or returns nil for a pong.
func (c *client) next() (*answer, error) {
	for {
		_ = c.SetReadDeadline(time.Now().Add(tooLong)) // or the read fails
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
		a := new(answer)
		switch {
		case !h.Fin || json.Unmarshal(payload, a) != nil:
			return nil, fmt.Errorf("%w: it is fragmented or not JSON: %.200s", errGarbled, payload)
		case c.narrow && bytes.Contains(payload, []byte("agent:main")):
			return nil, fmt.Errorf("%w: it names another agent", errGarbled)
		case a.Seq != 0 && a.Seq != c.seq+1:
			return nil, fmt.Errorf("%w: event %d follows %d", errGarbled, a.Seq, c.seq)
		}
		if c.seq = max(c.seq, a.Seq); a.Event == "" {
			return a, nil
		}
	}
}

func (c *client) write(b []byte) error {
	_ = c.SetWriteDeadline(time.Now().Add(tooLong)) // or the write fails
	_, err := c.Write(b)
	return err
}

// call sends one request, and expects success.
func (c *client) call(frames []byte) error {
	writeErr := c.write(frames)
	a, err := c.next()
	if err == nil && !a.OK {
		err = fmt.Errorf("refused: %s", a.Error.Message)
	}
	return errors.Join(err, writeErr)
}
