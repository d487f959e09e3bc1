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
	"strconv"
	"sync"
	"time"

	"github.com/gobwas/ws"
	"github.com/gobwas/ws/wsutil"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream/protocol"
)

const (
	maxMessageBytes = 25 << 20         // as at the gateway
	silenceLimit    = 90 * time.Second // three of the gateway's ticks
)

// A connection is one that the sidecar has authenticated for itself. It is safe for concurrent use.
//
// One goroutine reads it. That hands each answer to the call that waits for it, and
// each event to the listener.
type connection struct {
	hello  *protocol.Hello
	who    protocol.Identity
	opened time.Time

	conn    net.Conn
	in      wsutil.Reader
	timeout time.Duration // for one write, and for an answer
	done    chan struct{} // closed when the reading has ended
	err     error         // why; set before that

	writing sync.Mutex // held for each frame

	mu      sync.Mutex // guards the rest
	lastID  uint64
	waiting map[string]chan<- rawjson.Object // by id
}

// A Listener receives a connection's events, in their order, on the goroutine that reads.
// It may keep an event, and must not wait for a call.
type Listener func(event rawjson.Object)

// Authenticate connects as who, which may have no device, and hangs up. It returns the gateway's hello-ok.
func (g *Gateway) Authenticate(ctx context.Context, who protocol.Identity) (*protocol.Hello, error) {
	who.Quiet = who.Role == string(authz.Operator)
	header := http.Header{}
	if who.Origin != "" {
		header.Set("Origin", who.Origin)
	}
	conn, err := g.connect(ctx, who, header, func(rawjson.Object) {})
	if err != nil {
		return nil, err
	}
	conn.close()
	return conn.hello, nil
}

// connect opens a connection that lasts until it is closed. ctx bounds only the handshake.
func (g *Gateway) connect(ctx context.Context, who protocol.Identity, header http.Header, listener Listener) (*connection, error) {
	slot, err := g.AcquireHandshakeSlot(ctx, who)
	if err != nil {
		return nil, err
	}
	defer slot.End(nil)
	conn, err := g.DialOwn(ctx, g.URL.Host, header)
	if err != nil {
		return nil, err
	}
	client := &connection{
		who:     who,
		opened:  time.Now(),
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
	client.hello, err = client.handshake(who)
	slot.End(client.hello)
	if err == nil && !client.hello.OK {
		err = RejectionOf(client.hello)
	}
	if err != nil {
		_ = conn.Socket.Close()
		return nil, err
	}
	go client.run(listener)
	return client, nil
}

// handshake answers the gateway's challenge, and returns what it says to that.
func (c *connection) handshake(who protocol.Identity) (*protocol.Hello, error) {
	id := frames.ID(`"connect"`)
	var parser protocol.HelloParser
	for {
		text, err := c.read()
		if err != nil {
			return nil, err
		}
		if challenge, ok := protocol.ParseChallenge(frames.Message{text}, time.Now()); ok {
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
func connectRequest(id frames.ID, who protocol.Identity, challenge protocol.Challenge) []byte {
	software := `"id":"cli","mode":"cli"`
	if who.Origin != "" {
		software = `"id":"webchat-ui","mode":"cli"`
	}
	if who.Role == string(authz.Node) {
		software = `"id":"node-host","mode":"node"`
	}
	params := `"minProtocol":3,"maxProtocol":99,"client":{` + software + `,"version":"methodgate","platform":"methodgate"}`
	if who.Device != nil {
		return protocol.ParseConnect(id, []byte("{"+params+"}")).Rebuild(who, challenge)
	}
	const request = `{"type":"req","id":%s,"method":"connect","params":{%s,"auth":{"token":%s,"password":%[3]s}}}`
	return fmt.Appendf(nil, request, id, params, rawjson.String(who.Token))
}

func (c *connection) run(listener Listener) {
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
		} else {
			listener(message)
		}
	}
}

func (c *connection) deliver(answer rawjson.Object) {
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
func (c *connection) read() (rawjson.Value, error) {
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
func (c *connection) control(header ws.Header, body io.Reader) error {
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

func (c *connection) write(op ws.OpCode, payload []byte) error {
	frame := frames.AppendHeader(make([]byte, 0, ws.MaxHeaderSize+len(payload)), op, true, true, len(payload))
	start := len(frame)
	frame = append(frame, payload...)
	ws.Cipher(frame[start:], [4]byte(frame[start-4:]), 0)

	c.writing.Lock()
	defer c.writing.Unlock()
	_ = c.conn.SetWriteDeadline(time.Now().Add(c.timeout)) // if that fails, so does the write
	_, err := c.conn.Write(frame)
	if err != nil {
		_ = c.conn.Close() // half of the frame may have gone
	}
	return err
}

// call returns the payload of a method's first answer, or a [*Rejection]. params may be nil.
func (c *connection) call(ctx context.Context, method string, params rawjson.Object) (rawjson.Value, error) {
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
			return nil, &Rejection{
				Code:    failure.Get("code").Text(),
				Message: failure.Get("message").Text(),
				Details: failure.Get("details"),
			}
		}
		return answer.Get("payload"), nil
	case <-c.done:
		return nil, c.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *connection) ended() bool {
	select {
	case <-c.done:
		return true
	default:
		return false
	}
}

// close returns once the listener has received its last event.
func (c *connection) close() {
	_ = c.write(ws.OpClose, ws.NewCloseFrameBody(ws.StatusNormalClosure, "")) // the gateway may have left
	_ = c.conn.Close()
	<-c.done
}

// closeWhenIdle lets the calls that are under way end first. Each does within the timeout.
func (c *connection) closeWhenIdle() {
	for isBusy := true; isBusy && !c.ended(); {
		time.Sleep(100 * time.Millisecond)
		c.mu.Lock()
		isBusy = len(c.waiting) > 0
		c.mu.Unlock()
	}
	c.close()
}
