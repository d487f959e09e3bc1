package proxy_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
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
	r := newRig(t, proxy.Config{})
	c, g := r.open(reader)
	const odd = " {\"params\":{\"method\":\"config.set\"},\n\"x\":1,\"\\u006dethod\":\"he\\u0061lth\",\"id\":\"1\",\"type\":\"req\"}\t"
	c.send(odd, req("7", "config.set"), `{"type":"req","id":"8","method":"health","method":"config.set"}`, `nonsense`, req("9", "status"))
	g.expect(odd, req("9", "status"))
	c.expect(`{"type":"res","id":"7","ok":false,"error":{"code":"FORBIDDEN","message":"unauthorized: requires operator.admin scope (missing scope: operator.admin)",` +
		`"details":{"code":"MISSING_SCOPE","missingScope":"operator.admin","requiredScopes":["operator.admin"]}}}`)
	contains(t, c.text(), `"id":"8"`, "INVALID_REQUEST", "duplicate key")
	contains(t, c.text(), `"id":"invalid"`, "INVALID_REQUEST", "not a JSON object")

	c.frame(ws.OpBinary, true, req("b", "config.set"))
	c.frame(ws.OpBinary, true, req("b", "health"))
	contains(t, c.text(), "FORBIDDEN")
	g.expectFrame(ws.OpBinary, req("b", "health"))
	r.saw("handshake allow ok", "request allow allowed health", "request deny missing_scope config.set", "invalid_frame deny repeated_key")
}

func TestEverySizeArrivesWhole(t *testing.T) {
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
	c, g := newRig(t, proxy.Config{}).open(reader)
	answer := sized("res", 100_000)
	encoded := g.encode(ws.NewTextFrame([]byte(answer)))
	g.raw(encoded[:50_000])
	if _, err := c.in.Peek(1); err != nil { // it has begun before the gateway has finished
		t.Fatal(err)
	}
	c.send(req("1", "config.set"), req("2", "config.set"))
	passes(c, g, "health")
	// The next message begins in the same read that ends this one.
	g.raw(append(encoded[50_000:], encoded[:20]...))
	c.expect(answer)
	contains(t, c.text(), `"id":"1"`)
	contains(t, c.text(), `"id":"2"`)
	g.raw(encoded[20:])
	c.expect(answer)
}

func TestVanishingPeer(t *testing.T) {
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
			c.expectClose(ws.StatusInternalServerError)
			c.expectEOF()
		}
	}
	if n := r.Stats().UpstreamErrors; n != 40 {
		t.Errorf("counted %d lost gateways of 40", n)
	}
}

func TestExtraHandlers(t *testing.T) {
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
	r := newRig(t, proxy.Config{})
	c, g := r.open(admin)
	passes(c, g, "terminal.open")
	r.SetPolicy(policyOf(authz.Config{}, "deny: [terminal.*]"))
	c.ask("terminal.open", `"message":"unauthorized: method is denied by policy"}`)
	passes(c, g, "health")
}

func TestObserveMode(t *testing.T) {
	r := newRig(t, proxy.Config{Observe: true, Policy: policyOf(authz.Config{MaxScopes: authz.Read, Roles: []authz.Role{authz.Operator}}, "deny: [terminal.*]")})
	c, g := r.pair()
	if got := shake(c, g, connectWith(""), helloAs("operator", admin)); got != helloAs("operator", admin) || g.request.Header["X-Openclaw-Scopes"] != nil {
		t.Errorf("observing narrowed the connection: %s, %v", got, g.request.Header)
	}
	c.send(`{"type":"req","id":"1","method":"a","method":"b"}`)
	contains(t, c.text(), "INVALID_REQUEST")
	passes(c, g, "terminal.open")
	passes(c, g, "chat.send")
	c, g = r.pair()
	shake(c, g, connectWith(`"role":"node"`), helloAs("node", ""))
	passes(c, g, "node.event")
	contains(t, r.fetch("POST /tools/invoke", "", ""), "200")
	r.saw("request would_deny denied terminal.open", "request would_deny missing_scope chat.send", "handshake would_deny wrong_role", "http would_deny closed_route POST")
}

func TestShutdownWaitsForAnswers(t *testing.T) {
	r := newRig(t, proxy.Config{})
	c, g := r.open(admin)
	idle, _ := r.open(reader)
	passes(c, g, "agent")
	const accepted, final = `{"type":"res","id":"p","ok":true,"payload":{"status":"accepted"}}`, `{"type":"res","id":"p","ok":true,"payload":{"status":"ok"}}`
	g.send(accepted)
	c.expect(accepted)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		r.Shutdown(t.Context())
	}()
	eventually(t, "the proxy to start stopping", func() bool {
		err := r.Ready(t.Context())
		for len(r.web) > 0 {
			<-r.web
		}
		return err != nil
	})
	c.ask("health", "UNAVAILABLE", `"retryable":true`)
	time.Sleep(50 * time.Millisecond) // room for a wrong close to come first
	g.send(final)
	c.expect(final)
	c.expectClose(1012)
	idle.expectClose(1012)
	g.expectClose(ws.StatusGoingAway)
	<-stopped
}

// TestRFC6455 plays each case from the client and then from the gateway.
func TestRFC6455(t *testing.T) {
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
		{name: "fragments, some empty", send: []frame{{text, ""}, {more, head}, {more, ""}, {more, tail}, {final, ""}}, want: []frame{{final | text, head + tail}}},
		{name: "ping between fragments", send: []frame{{text, head}, {ping, "p"}, {final, tail}}, want: []frame{{ping, "p"}, {final | text, head + tail}}},
		{name: "close between fragments", send: []frame{{text, head}, {closing, closeBody(1000, "")}}, want: []frame{{closing, closeBody(1000, "")}}},
		{name: "a character in four fragments", send: []frame{{text, head + "\xf0"}, {more, "\x9f"}, {more, "\x98"}, {final, "\x80" + tail}}, want: []frame{{final | text, head + "😀" + tail}}},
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
					to.expectClose(told)
					from.expectEOF()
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
