package proxy_test

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gobwas/ws"

	"methodgate/frames"
	"methodgate/internal/admit/routes"
	"methodgate/proxy"
)

// declare starts a frame and sends none of it.
func (w *wire) declare(length int) {
	w.raw(frames.AppendHeader(nil, ws.OpBinary, true, w.client, length))
}

func TestMessageLimits(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	c, g := r.pair()
	c.send(sized("connect", 64<<10))
	g.expect(sized("connect", 64<<10))

	c, g = r.pair()
	c.declare(64<<10 + 1)
	c.expectClose(1009)
	g.expectClose(1001)

	c, g = r.open(reader)
	c.send(sized("health", 25<<20+1)) // all of it, as a real client would before it reads
	c.expectClose(1009)
	g.expectClose(1001)

	c, _ = r.open(reader)
	c.frame(ws.OpBinary, false, "{")
	for range 25 {
		c.frame(ws.OpContinuation, false, sized("health", 1<<20))
	}
	c.expectClose(1009)
	r.saw("invalid_frame deny too_big")
}

func TestMemoryFollowsBytesReceived(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	c, _ := r.open(reader)
	c.declare(25 << 20)
	c.raw(make([]byte, 90<<10))
	eventually(t, "three blocks to be held", func() bool { return r.Stats().BufferedBytes == 96<<10 })
}

func TestRefusalsInARow(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	c, g := r.open(reader)
	refuse := func(n int) {
		go c.send(slices.Repeat([]string{req("1", "config.set")}, n)...)
		for range n {
			contains(t, c.text(), "FORBIDDEN")
		}
	}
	refuse(999)
	passes(c, g, "health")
	refuse(1000)
	c.expectClose(1008)
	r.saw("close deny too_many_refusals")
}

func TestConnectionLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Limits: proxy.Limits{Connections: 1}})
	c, g := r.open(reader)
	contains(t, r.fetch("GET /", upgrade, ""), "503", "METHODGATE_MAX_CONNECTIONS")
	c.Close()
	g.expectClose(1001)
	eventually(t, "the place to be free", func() bool { return r.Stats().Connections == 0 })
	r.open(reader)
}

func TestHandshakeTimeout(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Limits: proxy.Limits{Handshake: time.Second}})
	open, openGateway := r.open(reader)
	silent, _ := r.pair()
	unanswered, g := r.pair()
	unanswered.send(connectWith(""), req("1", "health"))
	silent.expectClose(1008)
	contains(t, unanswered.text(), "UNAVAILABLE", "try again")
	unanswered.expectClose(1013)
	g.expect(connectWith(""))
	g.expectClose(1001)
	passes(open, openGateway, "health")
	r.saw("handshake deny timeout", "handshake deny gateway_unavailable")
}

func TestStalledPeersAreDropped(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Limits: proxy.Limits{Stall: 300 * time.Millisecond}})
	_, flooding := r.open(reader)
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() { flooding.send(slices.Repeat([]string{sized("event", 1<<20)}, 48)...) })
	halfway, _ := r.open(reader)
	halfway.frame(ws.OpText, false, "{")

	c, g := r.open(reader)
	passes(c, g, "health")
	halfway.expectClose(1008)
	flooding.expectClose(1001)
	r.saw("close deny stalled")
	passes(c, g, "health")
}

func TestHeaderLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{})
	contains(t, r.fetch("GET /", "Cookie: "+strings.Repeat("x", 16<<10), ""), "200")
	contains(t, r.fetch("GET /", upgrade+"Cookie: "+strings.Repeat("x", 20<<10), ""), "431")
}

func TestHTTPBodyLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{
		HTTPAllow: []routes.Route{must(routes.Parse("POST /hooks"))},
		Limits:    proxy.Limits{MessageBytes: 100},
	})
	contains(t, r.fetch("POST /hooks", "Content-Length: 101", sized("x", 101)), "413")
}

func TestSlowSendersAndStrangersCannotHoldThePool(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	r := newRig(t, proxy.Config{Limits: proxy.Limits{MessageBytes: size, BufferBytes: 2 * size}})
	var strangers []*wire
	for range 3 {
		c, _ := r.pair()
		c.declare(64 << 10)
		c.raw(make([]byte, 60<<10))
		strangers = append(strangers, c)
		if n := len(strangers); n < 3 {
			eventually(t, "a stranger's bytes", func() bool { return r.Stats().BufferedBytes == n*64<<10 })
		}
	}
	strangers[2].expectClose(1013) // strangers get an eighth of what is shared

	slow, _ := r.open(reader)
	slow.declare(size)
	slow.raw(make([]byte, size-1))
	eventually(t, "the slow sender to take the reserve", func() bool { return r.Stats().BufferedBytes >= size })

	c, g := r.open(reader)
	c.send(sized("health", 100<<10))
	g.expect(sized("health", 100<<10))
	go c.send(sized("health", size))
	g.expect(sized("health", size))
	slow.expectClose(1013)
	r.saw("close deny no_memory")
}

func TestDeadlinesHoldAgainstAFullSocket(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{UpstreamToken: gatewayToken, Limits: proxy.Limits{Handshake: 100 * time.Millisecond}})
	c := r.dial("/", "")
	pongs := bytes.Repeat(c.encode(ws.NewPongFrame(nil)), 1<<18)
	_ = c.SetDeadline(time.Now().Add(tooLong))
	var err error
	for err == nil {
		_, err = c.Write(pongs)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the sidecar never hung up")
	}
}

func TestUnfinishedHeadersTimeOut(t *testing.T) {
	t.Parallel()
	c := newRig(t, proxy.Config{Limits: proxy.Limits{Handshake: 100 * time.Millisecond}}).connect()
	c.raw([]byte("GET / HTTP/1.1\r\n"))
	c.expectEOF()
}

func TestStrangersCannotLockOthersOut(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{
		UpstreamToken: gatewayToken,
		Policy:        keys("k", reads),
		Limits:        proxy.Limits{Connections: 2, Handshake: time.Hour},
	})
	r.from("203.0.113.5")
	var last *wire
	for range 200 { // 64 get a slot, 64 wait for one, and the rest are dropped
		last = r.connect()
		last.raw([]byte("GET / HTTP/1.1\r\n"))
	}
	last.expectEOF()

	r.from("127.0.0.1") // a proxy, behind which one client fills its own share only
	refused := 0
	for range 100 {
		_, resp := r.http("GET /", upgrade+"X-Forwarded-For: 2001:db8::"+strconv.Itoa(refused+1), "")
		if resp.Body.Close(); resp.StatusCode == http.StatusServiceUnavailable {
			refused++
		}
	}
	if refused < 60 {
		t.Errorf("only %d of one client's 100 were refused", refused)
	}
	c := r.dial("/", "X-Forwarded-For: 198.51.100.1")
	c.text()
	c.send(connectWith(`"auth":{"token":"k"}`))
	g, _ := r.greet(keyHello)
	c.text()
	passes(c, g, "health")
}

func TestABurstFromOneAddressGetsIn(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Limits: proxy.Limits{Connections: 2}}, answering(func(http.ResponseWriter, *http.Request) {}))
	var burst []*wire
	for range 120 {
		burst = append(burst, r.connect())
	}
	for _, c := range burst {
		c.raw([]byte("GET / HTTP/1.1\r\nHost: x\r\n\r\n"))
	}
	for _, c := range burst {
		contains(t, must(c.in.ReadString('\n')), "200")
	}
}

func TestAdmittedConnectionsGiveTheirSlotBack(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Limits: proxy.Limits{Connections: 2}})
	for range 100 {
		c, g := r.pair()
		c.Close()
		g.Close()
	}
	r = newRig(t, proxy.Config{})
	for range 1100 {
		r.open(reader)
	}
}

func TestTheLimitHoldsAtHello(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Limits: proxy.Limits{Connections: 1}})
	c, g := r.pair()
	r.open(reader)
	contains(t, signIn(c, g, connectWith(""), helloAs("operator", reader)), "METHODGATE_MAX_CONNECTIONS")
}

func TestNoKeyKeepsAllConnections(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{
		UpstreamToken: gatewayToken,
		Policy:        keys("greedy", reads, "other", reads),
		Limits:        proxy.Limits{Connections: 3},
	})
	first, g, _, _ := r.login("greedy")
	r.login("greedy")
	newest, _, _, _ := r.login("greedy")
	contains(t, r.offer(`"token":"greedy"`).text(), "METHODGATE_MAX_CONNECTIONS")
	_, _, _, hello := r.login("other")
	contains(t, hello, "hello-ok")
	newest.expectClose(1013)
	contains(t, r.offer(`"token":"other"`).text(), "METHODGATE_MAX_CONNECTIONS")
	passes(first, g, "health")
	r.saw("close deny displaced")
}

func TestSlowReaderOfAHeldMessageIsNoStall(t *testing.T) {
	t.Parallel()
	const stall = 2 * time.Second // the message takes three times that
	r := newRig(t, proxy.Config{
		UpstreamToken: gatewayToken,
		Policy:        keys("k", reads+", events: [chat]"),
		Limits:        proxy.Limits{Stall: stall},
	})
	c, g, _, _ := r.login("k")
	event := `{"type":"event","event":"chat","payload":"` + strings.Repeat("x", 20<<20) + `"}`
	go g.send(event)
	for read := int64(0); read < int64(len(event)); time.Sleep(stall / 100) {
		read += must(io.CopyN(io.Discard, c.in, min(64<<10, int64(len(event))-read)))
	}
	passes(c, g, "health")
}

func TestAGatewayMessageThatIsTooLargeToFilterIsSkipped(t *testing.T) {
	t.Parallel()
	large := `"` + strings.Repeat("x", 26<<20) + `"`
	_, bound, bounds := boundRig(t)
	filtered, filtereds, _, _ := keyRig(t, "k", reads+", events: [chat]").login("k")
	for c, g := range map[*wire]*wire{bound: bounds, filtered: filtereds} {
		c.send(req("1", "health"))
		g.text()
		g.send(`{"type":"event","event":"chat","payload":`+large+`,"seq":1}`, result("1", large), `{"type":"event","event":"tick","payload":{},"seq":2}`)
		contains(t, c.text(), `"id":"1"`, "too large")
		contains(t, c.text(), `"seq":2`)
		g.send(large)
		c.expectClose(1009)
	}
}

func TestAKeyAtAFrozenGatewayIsToldToTryAgain(t *testing.T) {
	t.Parallel()
	frozen := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")) // the kernel takes connections, and nobody reads them
	defer frozen.Close()
	config := proxy.Config{UpstreamToken: gatewayToken, Policy: boundPolicy(reads), Limits: proxy.Limits{Handshake: 2 * time.Second}}
	config.Upstream = &url.URL{Scheme: "ws", Host: frozen.Addr().String()}
	c := newRig(t, config).offer(`"token":"k"`)
	contains(t, c.text(), "UNAVAILABLE", `"retryable":true`)
	c.expectClose(1013)
}

func TestQueuedAnswersAreBounded(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Limits: proxy.Limits{Stall: 200 * time.Millisecond}})
	c, g := r.open(reader)
	g.declare(10)
	must(c.in.Peek(1))
	c.send(slices.Repeat([]string{req(strings.Repeat("i", 1000), "config.set")}, 200)...)
	r.saw("close deny stalled")
}
