package upstream

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"runtime"
	"strconv"
	"sync"
	"time"

	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/rawjson"
)

const (
	maxMessageBytes = 25 << 20         // as at the gateway
	maxKeptBytes    = 32 << 10         // of the buffer for writing
	silenceLimit    = 90 * time.Second // three of the gateway's ticks
)

// A Client is a connection of the sidecar's own. It is safe for concurrent use.
//
// One goroutine reads it. That hands each answer to the call that waits for it, and
// each event to the listener.
type Client struct {
	Hello *frames.Hello

	conn    net.Conn
	in      wsutil.Reader
	timeout time.Duration // for one write, and for an answer
	done    chan struct{} // closed when the reading has ended
	err     error         // why; set before that

	writing sync.Mutex // guards the next two
	unsent  []byte     // whole frames
	sending bool       // a goroutine is writing, and will write those too

	mu      sync.Mutex // guards the rest
	lastID  uint64
	waiting map[string]chan<- rawjson.Object // by id
}

// A Listener hears a connection's events, in their order, on the goroutine that reads.
// It may keep an event, and must not wait for a call.
type Listener func(event rawjson.Object)

// SignIn connects as who, which may have no device. ctx bounds only the sign-in, and
// the connection lasts until Close. listener may be nil.
func (g *Gateway) SignIn(ctx context.Context, who frames.Identity, listener Listener) (*Client, error) {
	return g.signIn(ctx, who, http.Header{}, listener)
}

func (g *Gateway) signIn(ctx context.Context, who frames.Identity, header http.Header, listener Listener) (*Client, error) {
	turn, err := g.TakeTurn(ctx, who)
	if err != nil {
		return nil, err
	}
	defer turn.End(nil)
	who.Quiet = listener == nil && who.Role == string(authz.Operator)
	conn, err := g.DialOwn(ctx, g.URL.Host, header)
	if err != nil {
		return nil, err
	}
	client := &Client{
		conn:    conn.Socket,
		timeout: g.timeout,
		done:    make(chan struct{}),
		waiting: map[string]chan<- rawjson.Object{},
	}
	client.in = wsutil.Reader{
		Source:         bufio.NewReaderSize(io.MultiReader(bytes.NewReader(conn.Early), patientReader{conn.Socket}), 16<<10),
		State:          ws.StateClientSide,
		OnIntermediate: client.control,
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.Socket.Close() })
	defer stop()
	client.Hello, err = client.connect(who)
	turn.End(client.Hello)
	if err == nil && !client.Hello.OK {
		err = RejectionOf(client.Hello)
	}
	if err != nil {
		_ = conn.Socket.Close()
		return nil, err
	}
	go client.run(listener)
	return client, nil
}

// connect answers the gateway's challenge, and returns what it says to that.
func (c *Client) connect(who frames.Identity) (*frames.Hello, error) {
	id := frames.ID(`"connect"`)
	var parser frames.HelloParser
	for {
		text, err := c.read()
		if err != nil {
			return nil, err
		}
		if challenge, ok := frames.ParseChallenge(frames.Message{text}, time.Now()); ok {
			if err := c.write(ws.OpText, connectRequest(id, who, challenge)); err != nil {
				return nil, err
			}
			continue
		}
		hello, answered := parser.Parse(frames.Message{text}, id)
		if answered && hello == nil {
			return nil, errors.New("the gateway's answer to connect is no hello-ok")
		}
		if answered {
			return hello, nil
		}
	}
}

// connectRequest asks to stay out of the list of who is present, as the mode cli does.
func connectRequest(id frames.ID, who frames.Identity, challenge frames.Challenge) []byte {
	software := `"id":"cli","mode":"cli"`
	if who.Role == string(authz.Node) {
		software = `"id":"node-host","mode":"node"`
	}
	params := `"minProtocol":3,"maxProtocol":99,"client":{` + software + `,"version":"methodgate","platform":"methodgate"}`
	if who.Device != nil {
		return frames.ParseConnect(id, []byte("{"+params+"}")).Rebuild(who, challenge)
	}
	const request = `{"type":"req","id":%s,"method":"connect","params":{%s,"auth":{"token":%s,"password":%[3]s}}}`
	return fmt.Appendf(nil, request, id, params, rawjson.String(who.Token))
}

func (c *Client) run(listener Listener) {
	defer close(c.done)
	defer c.conn.Close()
	for {
		text, err := c.read()
		if errors.Is(err, errTooLarge) {
			c.deliver(tooLargeAnswer(text))
			continue
		}
		if err != nil {
			c.err = err
			return
		}
		message := text.Object()
		if message.Get("type").Text() == "res" {
			c.deliver(message)
		} else if listener != nil {
			listener(message)
		}
	}
}

func (c *Client) deliver(answer rawjson.Object) {
	id := answer.Get("id").Text()
	c.mu.Lock()
	defer c.mu.Unlock()
	if call := c.waiting[id]; call != nil {
		call <- answer // it has room for one
		delete(c.waiting, id)
	}
}

var (
	errTooLarge = errors.New("the gateway sent a message of over 25 MiB")
	answerStart = regexp.MustCompile(`^\{"type":"res","id":("\d+")`)
)

// tooLargeAnswer returns a refusal in place of an answer of which there is only the start.
// One conversation can be that large, and must not end a connection that serves all.
func tooLargeAnswer(start rawjson.Value) rawjson.Object {
	answer := rawjson.Object{}.With("error", rawjson.Value(`{"code":"`+tooLarge+`"}`))
	if match := answerStart.FindSubmatch(start); match != nil {
		answer = answer.With("id", match[1])
	}
	return answer
}

// read returns the next message, or its start with errTooLarge.
func (c *Client) read() (rawjson.Value, error) {
	for {
		header, err := c.in.NextFrame()
		if err != nil {
			return nil, err
		}
		if header.OpCode.IsControl() {
			if err := c.control(header, &c.in); err != nil {
				return nil, err
			}
			continue
		}
		if header.Fin && header.Length <= maxMessageBytes {
			text := make([]byte, header.Length)
			_, err := io.ReadFull(&c.in, text)
			return text, err
		}
		text, err := io.ReadAll(io.LimitReader(&c.in, maxMessageBytes+1))
		if len(text) > maxMessageBytes {
			return text, cmp.Or(c.in.Discard(), errTooLarge)
		}
		return text, err
	}
}

// A patientReader gives up on a gateway that has gone silent.
type patientReader struct{ conn net.Conn }

func (r patientReader) Read(p []byte) (int, error) {
	_ = r.conn.SetReadDeadline(time.Now().Add(silenceLimit)) // if that fails, so does the read
	return r.conn.Read(p)
}

// control answers a ping, and turns a close frame into an error.
func (c *Client) control(header ws.Header, body io.Reader) error {
	payload, err := io.ReadAll(body) // at most 125 bytes, as the reader has checked
	switch {
	case err != nil:
		return err
	case header.OpCode == ws.OpPing:
		return c.write(ws.OpPong, payload)
	case header.OpCode == ws.OpClose:
		code, _ := ws.ParseCloseFrameData(payload)
		return fmt.Errorf("the gateway closed the connection with %d", code)
	}
	return nil
}

// write sends a frame, or leaves it to the goroutine that is sending. That one first lets
// others run, so that many connections' questions leave in one system call. What waits is
// bounded, since each connection has one question at a time.
func (c *Client) write(op ws.OpCode, payload []byte) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	c.unsent = frames.AppendHeader(c.unsent, op, true, true, len(payload))
	start := len(c.unsent)
	c.unsent = append(c.unsent, payload...)
	ws.Cipher(c.unsent[start:], [4]byte(c.unsent[start-4:]), 0)
	if c.sending {
		return nil
	}
	c.sending = true
	defer func() { c.sending = false }()
	c.writing.Unlock()
	runtime.Gosched()
	c.writing.Lock()
	for len(c.unsent) > 0 {
		batch := c.unsent
		c.unsent = nil
		c.writing.Unlock()
		_ = c.conn.SetWriteDeadline(time.Now().Add(c.timeout)) // if that fails, so does the write
		_, err := c.conn.Write(batch)
		c.writing.Lock()
		if err != nil {
			_ = c.conn.Close() // half of a frame may have gone
			c.unsent = nil
			return err
		}
		if c.unsent == nil && cap(batch) <= maxKeptBytes {
			c.unsent = batch[:0]
		}
	}
	return nil
}

// Call returns the payload of a method's first answer, or a [*Rejection]. params may be nil.
func (c *Client) Call(ctx context.Context, method string, params rawjson.Object) (rawjson.Value, error) {
	answered := make(chan rawjson.Object, 1)
	c.mu.Lock()
	c.lastID++
	id := strconv.FormatUint(c.lastID, 10)
	c.waiting[id] = answered
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.waiting, id)
	}()

	request := make([]byte, 0, 256)
	request = append(request, `{"type":"req","id":"`+id+`","method":`...)
	request = rawjson.AppendString(request, method)
	request = append(request, `,"params":`...)
	request = append(request, params.Value()...)
	if err := c.write(ws.OpText, append(request, '}')); err != nil {
		return nil, err
	}
	limit := time.NewTimer(c.timeout)
	defer limit.Stop()
	select {
	case <-limit.C:
		return nil, context.DeadlineExceeded
	case answer := <-answered:
		if !answer.Get("ok").IsTrue() {
			failure := answer.Get("error")
			return nil, &Rejection{Code: failure.Get("code").Text(), Message: failure.Get("message").Text()}
		}
		return answer.Get("payload"), nil
	case <-c.done:
		return nil, c.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Done is closed when the connection has ended, and its listener has heard its last.
func (c *Client) Done() <-chan struct{} { return c.done }

// Close says goodbye and hangs up.
func (c *Client) Close() {
	_ = c.write(ws.OpClose, ws.NewCloseFrameBody(ws.StatusNormalClosure, "")) // the gateway may have left
	_ = c.conn.Close()
	<-c.done
}
