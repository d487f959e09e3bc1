package proxy_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/proxy"
)

func TestAllowedPassesAndRefusedDoesNot(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	c, g := r.open(reader)
	const odd = " {\"params\":{\"method\":\"config.set\"},\n\"x\":1,\"\\u006dethod\":\"he\\u0061lth\",\"id\":\"1\",\"type\":\"req\"}\t"
	c.send(odd, req("7", "config.set"), `{"type":"req","id":"8","method":"health","method":"config.set"}`, `nonsense`,
		req("9", "status"))
	g.expect(odd, req("9", "status"))
	c.expect(
		`{"type":"res","id":"7","ok":false,"error":{"code":"FORBIDDEN","message":"unauthorized: requires operator.admin scope (missing scope: operator.admin)",` +
			`"details":{"code":"MISSING_SCOPE","missingScope":"operator.admin","requiredScopes":["operator.admin"]}}}`,
	)
	contains(t, c.text(), `"id":"8"`, "INVALID_REQUEST", "duplicate key")
	contains(t, c.text(), `"id":"invalid"`, "INVALID_REQUEST", "not a JSON object")

	c.frame(ws.OpBinary, true, req("b", "config.set"))
	c.frame(ws.OpBinary, true, req("b", "health"))
	contains(t, c.text(), "FORBIDDEN")
	g.expectFrame(ws.OpBinary, req("b", "health"))
	r.saw("handshake allow ok", "request allow allowed health", "request deny missing_scope config.set",
		"invalid_frame deny repeated_key")
}

func TestEverySizeArrivesWhole(t *testing.T) {
	t.Parallel()
	for _, peer := range []string{"", "203.0.113.5"} { // a disguised connection takes the path that TLS does
		r := newRig(t, proxy.Config{})
		if peer != "" {
			r.from(peer)
		}
		c, g := r.open(reader)
		for _, n := range []int{125, 126, 2047, 4096, 4097, 36864, 36865, 65535, 65536, 65537, 1<<20 + 3, 25 << 20} {
			m := sized("health", n)
			go c.send(m)
			g.expect(m)
			go g.send(m)
			c.expect(m)
		}
		// The method comes last, behind a megabyte that must wait for it.
		go c.send(`{"type":"req","id":"big","params":"` + strings.Repeat("x", 1<<20) + `","method":"config.set"}`)
		contains(t, c.text(), `"id":"big"`, "FORBIDDEN")
		passes(c, g, "health")
	}
}

func TestGatewayStreamsAndRefusalsWaitTheirTurn(t *testing.T) {
	t.Parallel()
	c, g := newRig(t, proxy.Config{}).open(reader)
	answer := sized("res", 100_000)
	encoded := g.encode(ws.NewTextFrame([]byte(answer)))
	g.raw(encoded[:50_000])
	if _, err := c.in.Peek(1); err != nil { // it has begun before the gateway has finished
		t.Fatal(err)
	}
	c.send(req("1", "config.set"), req("2", "config.set"))
	passes(c, g, "health")
	passes(c, g, "status") // which is read only after the refusals have been queued
	// The next message begins in the same read that ends this one.
	g.raw(append(encoded[50_000:], encoded[:20]...))
	c.expect(answer)
	contains(t, c.text(), `"id":"1"`)
	contains(t, c.text(), `"id":"2"`)
	g.raw(encoded[20:])
	c.expect(answer)
}

func TestFramesArriveAsTheyWere(t *testing.T) {
	t.Parallel()
	c, g := newRig(t, proxy.Config{}).open(reader)
	var stream []byte
	for _, n := range []int{700, 0, 126, 70_000, 700, 3 << 20, 700} {
		stream = append(stream, g.encode(ws.NewTextFrame(bytes.Repeat([]byte("x"), n)))...)
	}
	stream = slices.Concat(stream, g.encode(ws.NewFrame(ws.OpText, false, []byte("frag"))), g.encode(ws.NewPingFrame(nil)),
		g.encode(ws.NewFrame(ws.OpContinuation, true, make([]byte, 2000))))
	go func() {
		for piece := range slices.Chunk(stream, 997) {
			g.raw(piece)
		}
	}()
	got := make([]byte, len(stream))
	if _, err := io.ReadFull(c.in, got); err != nil || !bytes.Equal(got, stream) {
		t.Errorf("the bytes differ: %v", err)
	}
}

func TestCloseWaitsForTheEndOfAFrame(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	c, g := r.open(reader)
	frame := g.encode(ws.NewTextFrame([]byte(sized("res", 1000))))
	g.raw(frame[:500])
	must(c.in.Peek(500))
	c.declare(26 << 20)
	g.expectFrame(ws.OpClose, closeBody(1001, "message over 26214400 bytes"))
	g.raw(append(frame[500:], frame...))
	c.expect(sized("res", 1000))
	c.expectClose(1009)
	r.saw("close deny too_big")
}

func TestVanishingPeer(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	for _, reset := range []bool{false, true} {
		leave := func(w *wire) {
			if reset {
				_ = w.Conn.(*net.TCPConn).SetLinger(0)
			}
			w.Close()
		}
		// Last words and the end of the stream tend to arrive as one event, and a
		// busy socket is read in another way than a quiet one.
		for i := range 20 {
			open := func() (c, g *wire) {
				c, g = r.open(reader)
				for range 50 * max(0, i-17) {
					passes(c, g, "health")
					g.send("{}")
					c.expect("{}")
				}
				return c, g
			}
			c, g := open()
			c.raw(c.encode(ws.NewTextFrame([]byte(req("1", "health"))))[:20])
			leave(c)
			g.expectClose(ws.StatusGoingAway)
			g.expectEOF()

			c, g = open()
			g.raw(g.encode(ws.NewTextFrame([]byte(sized("res", 500))))[:100])
			leave(g)
			if rest, _ := io.ReadAll(c.in); len(rest) > 100 { // nothing may be written into the frame
				t.Fatalf("got %q", rest)
			}

			c, g = open()
			leave(g)
			c.expectClose(ws.StatusInternalServerError)
			c.expectEOF()
		}
	}
	if n := r.Stats().UpstreamErrors; n != 80 {
		t.Errorf("counted %d lost gateways of 80", n)
	}
}

func TestExtraHandlers(t *testing.T) {
	t.Parallel()
	reply := func(payload string, err error) proxy.Handler {
		return func(context.Context, proxy.Call) (json.RawMessage, error) { return []byte(payload), err }
	}
	r := newRig(t, proxy.Config{Handlers: map[string]proxy.Handler{
		"health": func(_ context.Context, call proxy.Call) (json.RawMessage, error) {
			return fmt.Appendf(nil, `[%q,%s]`, call.Client.Scopes, call.Params), nil
		},
		"acme.new":    reply("1", nil),
		"status":      reply("", errors.New("private")),
		"node.list":   reply("", &frames.Error{Code: "MINE", Message: "public"}),
		"cron.list":   reply("{broken", nil),
		"cron.status": func(context.Context, proxy.Call) (json.RawMessage, error) { panic("private") },
	}})
	c, g := r.open(reader)
	c.send(`{"type":"req","id":"1","method":"health","params": {"a":1}}`)
	c.expect(`{"type":"res","id":"1","ok":true,"payload":["operator.read",{"a":1}]}`)
	c.ask(authz.WhoAmI, `"payload":{"role":"operator","scopes":["operator.read"]}`)
	c.ask("acme.new", "unknown method requires operator.admin")
	c.ask("node.list", `"code":"MINE","message":"public"`)
	for _, method := range []string{"status", "cron.list", "cron.status"} {
		c.ask(method, `"error":{"code":"UNAVAILABLE","message":"the method failed"}`)
	}
	passes(c, g, "agents.list")
	c, _ = r.open(admin)
	c.ask("acme.new", `"payload":1`)
}

func TestNewPolicyBindsOpenConnections(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	c, g := r.open(admin)
	passes(c, g, "terminal.open")
	r.SetPolicy(policyOf(authz.Config{}, "deny: [terminal.*]"))
	c.ask("terminal.open", `"message":"unauthorized: method is denied by policy"}`)
	passes(c, g, "health")
}

func TestObserveMode(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{
		Observe: true,
		Handlers: map[string]proxy.Handler{
			"terminal.own": func(context.Context, proxy.Call) (json.RawMessage, error) { return nil, nil },
		},
		Policy: policyOf(authz.Config{MaxScopes: authz.Read, Roles: []authz.Role{authz.Operator}}, "deny: [terminal.*]"),
	})
	c, g := r.pair()
	if got := signIn(c, g, connectWith(""), helloAs("operator", admin)); got != helloAs("operator", admin) ||
		g.request.Header["X-Openclaw-Scopes"] != nil {
		t.Errorf("observing narrowed the connection: %s, %v", got, g.request.Header)
	}
	c.send(`{"type":"req","id":"1","method":"a","method":"b"}`)
	contains(t, c.text(), "INVALID_REQUEST")
	passes(c, g, "terminal.open")
	passes(c, g, "chat.send")
	passes(c, g, "terminal.own") // to the gateway, and not to the handler
	c, g = r.pair()
	signIn(c, g, connectWith(`"role":"node"`), helloAs("node", ""))
	passes(c, g, "node.event")
	contains(t, r.fetch("POST /tools/invoke", "", ""), "200")
	r.saw("request would_deny denied terminal.open", "request would_deny missing_scope chat.send", "handshake would_deny wrong_role",
		"http would_deny closed_route POST")
}

func TestShutdownWaitsForAnswers(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	c, g := r.open(admin)
	idle, _ := r.open(reader)
	passes(c, g, "agent")
	accepted := `{"type":"res","id":"p","ok":true,"payload":{"sessionKey":"` + strings.Repeat("k", 100_000) + `","status":"accepted"}}`
	const final = `{"type":"res","id":"p","ok":true,"payload":{"status":"ok","result":{"status":"accepted"}}}`
	g.send(accepted)
	c.expect(accepted)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		r.Shutdown(t.Context())
	}()
	eventually(t, "the proxy to start stopping", func() bool { return r.Ready(t.Context()) != nil })
	c.ask("health", "UNAVAILABLE", `"retryable":true`)
	time.Sleep(50 * time.Millisecond) // room for a wrong close to come first
	g.send(final)
	c.expect(final)
	c.expectClose(1012)
	idle.expectClose(1012)
	g.expectClose(ws.StatusGoingAway)
	<-stopped
}

func TestBinaryRequestsMustBeUTF8(t *testing.T) {
	t.Parallel()
	c, g := newRig(t, proxy.Config{}).open(reader)
	c.frame(ws.OpBinary, true, `{"type":"req","id":"1","method":"health","params":"`+"\xff"+`"}`)
	contains(t, c.text(), "not valid UTF-8")
	passes(c, g, "health")
}

func TestRefusalsWaitForAFrameThatComesInThreeReads(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	c, g := r.open(reader)
	frame := g.encode(ws.NewTextFrame([]byte(sized("res", 1000))))
	for _, end := range []int{300, 600} {
		g.raw(frame[end-300 : end])
		must(c.in.Peek(end))
	}
	c.send(req("1", "config.set"))
	r.saw("request deny missing_scope config.set")
	c.send(req("2", "health"))
	g.expect(req("2", "health")) // so the refusal has been handed on
	g.raw(frame[600:])
	c.expect(sized("res", 1000))
	contains(t, c.text(), "FORBIDDEN")
}
