package socket

import (
	"bytes"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/gobwas/ws"

	"methodgate/authz"
	"methodgate/internal/admit"
	"methodgate/internal/authn"
	"methodgate/internal/report"
	"methodgate/proxy/internal/memory"
	"methodgate/proxy/internal/wsconn"
)

// A sink stands in for a socket, so that only the sidecar's own work is measured.
type sink struct {
	net.Conn
	written int
}

func (s *sink) Write(b []byte) (int, error)      { s.written += len(b); return len(b), nil }
func (s *sink) SetWriteDeadline(time.Time) error { return nil }

// trip returns a function that relays n requests in one read, and their answers in another.
func trip(tb testing.TB, n int) func() {
	policy, err := authz.NewPolicy(authz.Config{})
	if err != nil {
		tb.Fatal(err)
	}
	auth, reporter := authn.New(policy), report.New(nil, slog.New(slog.DiscardHandler))
	server := NewServer(Config{
		Auth:             auth,
		Memory:           memory.New(2<<20, 1<<20, time.Hour),
		Report:           reporter,
		Gate:             admit.New(admit.Config{Auth: auth, Report: reporter}),
		MaxConnections:   1,
		MaxMessageBytes:  1 << 20,
		HandshakeTimeout: time.Hour,
		StallTimeout:     time.Hour,
	})
	client, gateway := new(sink), new(sink)
	s := server.newConnection(client, netip.Addr{}, nil, directNegotiator{})
	s.gateway.Open(gateway, true, time.Second, s)
	if _, err := server.config.Auth.Lease(authn.Login{Who: authz.Principal{Role: authz.Operator, Scopes: authz.Write}}, s); err != nil {
		tb.Fatal(err)
	}
	s.replies.answered = true
	s.state.Store(open)

	const id = `"id":"2f1c7a52-9d0e-4b7b-8a55-0c6f3d9e1b24",`
	text := strings.Repeat("pack my box with five dozen jugs ", 3)
	request := `{"type":"req",` + id + `"method":"chat.send","params":{"sessionKey":"agent:main:main","deliver":false,"timeoutMs":30000,"message":"` + text + `"}}`
	answer := `{"type":"res",` + id + `"ok":true,"payload":{"text":"` + text + text + `"}}`
	requests := bytes.Repeat(ws.MustCompileFrame(ws.MaskFrame(ws.NewTextFrame([]byte(request)))), n)
	answers := bytes.Repeat(ws.MustCompileFrame(ws.NewTextFrame([]byte(answer))), n)
	var read []byte
	relay := func(c wsconn.Consumer, in []byte, out *sink) {
		read, out.written = append(read[:0], in...), 0
		err := c.Consume(read)
		if c.Flush(); err != nil || out.written != len(in) {
			tb.Fatalf("relayed %d of %d bytes: %v", out.written, len(in), err)
		}
	}
	return func() {
		relay(&s.requests, requests, gateway)
		relay(&s.replies, answers, client)
	}
}

func TestAllowedRequestsDoNotAllocate(t *testing.T) {
	if n := testing.AllocsPerRun(500, trip(t, 32)); n != 0 {
		t.Errorf("%v allocations for 32 requests and their answers", n)
	}
}

func BenchmarkTripOf32(b *testing.B) {
	for run := trip(b, 32); b.Loop(); {
		run()
	}
}
