package proxy_test

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gobwas/ws"
	"go.uber.org/goleak"

	"github.com/coder/websocket"

	"methodgate/authz"
	"methodgate/internal/admit/routes"
	"methodgate/internal/report"
	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
	"methodgate/internal/upstream"
	"methodgate/proxy"
)

func TestMain(m *testing.M) {
	// After refusing a request, net/http sleeps for longer than goleak waits.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("net/http.(*conn).closeWriteAndWait"))
}

// tooLong only stops a broken test from hanging; nothing is timed against it.
const tooLong = 20 * time.Second

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func contains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, w := range wanted {
		if !strings.Contains(text, w) {
			t.Errorf("%q is missing from %.500s", w, text)
		}
	}
}

func lacks(t *testing.T, text string, unwanted ...string) {
	t.Helper()
	for _, u := range unwanted {
		if strings.Contains(text, u) {
			t.Errorf("%q is in %.500s", u, text)
		}
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(tooLong); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for", what)
		}
	}
}

func policyOf(c authz.Config, file string) *authz.Policy {
	if file != "" {
		c.File = must(authz.ParseFile("policy.yaml", []byte(file)))
	}
	return must(authz.NewPolicy(c))
}

// A rig is a proxy on real sockets, with the test playing both of its peers
// frame by frame.
type rig struct {
	*proxy.Proxy
	t        *testing.T
	addr     string
	upstream *httptest.Server
	gateways chan *wire
	feeds    chan *wire
	web      chan *http.Request
	log      launch.Output
	answer   http.HandlerFunc // in place of web, if set

	mu       sync.Mutex
	events   []string
	messages []string          // of those events
	rows     map[string]string // what sessions.describe says, by session key
	says     map[string]string // what other methods answer on the sidecar's own connection
	calls    []string          // the requests that it got there
	peer     net.Addr          // what the next clients' address appears to be, if not loopback
}

// A hook changes a rig before it starts. From then on the sidecar may dial it at any moment.
type hook func(*rig)

// answering has the gateway answer plain requests with a handler of the test's.
func answering(handler http.HandlerFunc) hook { return func(r *rig) { r.answer = handler } }

func newRig(t *testing.T, c proxy.Config, hooks ...hook) *rig {
	r := &rig{t: t, rows: map[string]string{}, says: map[string]string{}, feeds: make(chan *wire, 64), gateways: make(chan *wire, 64), web: make(chan *http.Request, 64)}
	for _, change := range hooks {
		change(r)
	}
	r.upstream = httptest.NewServer(http.HandlerFunc(r.serveGateway))
	c.Upstream = cmp.Or(c.Upstream, must(url.Parse(r.upstream.URL)))
	if c.Observer == nil {
		c.Observer = r.Observe
	}
	c.Logger = slog.New(slog.NewTextHandler(&r.log, nil))
	r.Proxy = must(proxy.New(c))
	l := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	r.addr = l.Addr().String()
	go func() { _ = r.Serve(disguise{l, r}) }()
	t.Cleanup(func() {
		r.Shutdown(t.Context()) // which has ended by now
		r.upstream.Close()
		for len(r.gateways) > 0 {
			(<-r.gateways).Close()
		}
		for len(r.feeds) > 0 {
			(<-r.feeds).Close()
		}
		eventually(t, "connections and memory to be released",
			func() bool { s := r.Stats(); return s.Connections == 0 && s.BufferedBytes == 0 })
	})
	return r
}

// A disguise gives loopback clients another address.
type disguise struct {
	net.Listener
	rig *rig
}

type disguised struct {
	net.Conn
	addr net.Addr
}

func (c disguised) RemoteAddr() net.Addr { return c.addr }

func (l disguise) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	l.rig.mu.Lock()
	defer l.rig.mu.Unlock()
	if err == nil && l.rig.peer != nil {
		conn = disguised{conn, l.rig.peer}
	}
	return conn, err
}

func (r *rig) from(ip string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.peer = &net.TCPAddr{IP: net.ParseIP(ip), Port: 4000}
}

func (r *rig) Observe(e *report.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.messages = append(r.messages, e.Decision.Message)
	r.events = append(r.events,
		strings.Join(strings.Fields(fmt.Sprintf("%s %s %s %s", e.Kind, e.Outcome, e.Decision.Reason, e.Method)), " "))
}

func (r *rig) saw(events ...string) {
	r.t.Helper()
	for _, event := range events {
		eventually(r.t, event, func() bool {
			r.mu.Lock()
			defer r.mu.Unlock()
			return slices.Contains(r.events, event)
		})
	}
}

func (r *rig) serveGateway(w http.ResponseWriter, req *http.Request) {
	w.Header().Set("X-Gateway", "yes")
	switch {
	case req.URL.Path == "/untrusted":
		http.Error(w, `{"error":{"type":"proxy_attribution_required"}}`, http.StatusForbidden)
	case req.URL.Path == "/startupz": // as a gateway that is too old to have it
	case r.answer != nil && req.Header.Get("Upgrade") == "":
		r.answer(w, req)
	case req.Header.Get("Upgrade") == "":
		body, _ := io.ReadAll(req.Body)
		req.Body = io.NopCloser(bytes.NewReader(body))
		r.web <- req
		w.Header().Set("Set-Cookie", "grant=1")
		fmt.Fprintf(w, "got %d bytes", len(body))
	case req.UserAgent() == upstream.ControlAgent:
		r.serveControl(w, req)
	default:
		conn, rw, _, err := ws.HTTPUpgrader{
			Header:   w.Header(),
			Protocol: func(p string) bool { return p == "second" },
		}.Upgrade(req, w)
		if err == nil && req.UserAgent() == upstream.FeedAgent {
			r.feeds <- &wire{Conn: conn, t: r.t, in: rw.Reader, request: req}
		} else if err == nil {
			r.gateways <- &wire{Conn: conn, t: r.t, in: rw.Reader, request: req}
		}
	}
}

// connect opens a socket, and sends nothing.
func (r *rig) connect() *wire {
	conn := must(new(net.Dialer).DialContext(r.t.Context(), "tcp", r.addr))
	r.t.Cleanup(func() { conn.Close() })
	return &wire{Conn: conn, t: r.t, in: bufio.NewReader(conn), client: true}
}

// got returns the plain request that has reached the gateway.
func (r *rig) got() *http.Request {
	r.t.Helper()
	if len(r.web) == 0 {
		r.t.Fatal("no request reached the gateway")
	}
	return <-r.web
}

func opened(texts ...string) (all []routes.Route) {
	for _, text := range texts {
		all = append(all, must(routes.Parse(text)))
	}
	return all
}

// http sends a request as it is written, with one header a line.
func (r *rig) http(requestLine, header, body string) (*wire, *http.Response) {
	r.t.Helper()
	c := r.connect()
	head := strings.TrimSpace(requestLine + " HTTP/1.1\nHost: claw.example\n" + header)
	c.raw([]byte(strings.ReplaceAll(head+"\n\n", "\n", "\r\n") + body))
	verb, _, _ := strings.Cut(requestLine, " ")
	resp := must(http.ReadResponse(c.in, &http.Request{Method: verb}))
	return c, resp
}

// fetch returns the status and body of a plain request.
func (r *rig) fetch(requestLine, header, body string) string {
	r.t.Helper()
	_, resp := r.http(requestLine, header, body)
	defer resp.Body.Close()
	return fmt.Sprintf("%d %s %s", resp.StatusCode, resp.Header, must(io.ReadAll(resp.Body)))
}

const upgrade = "Connection: keep-alive, Upgrade\nUpgrade: websocket\nSec-WebSocket-Version: 13\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\n"

func (r *rig) dial(target, header string) *wire {
	r.t.Helper()
	c, resp := r.http("GET "+target, upgrade+header, "")
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusSwitchingProtocols {
		r.t.Fatalf("the upgrade got %s", resp.Status)
	}
	c.header = resp.Header
	return c
}

func (r *rig) accept() *wire {
	r.t.Helper()
	select {
	case g := <-r.gateways:
		r.t.Cleanup(func() { g.Close() })
		return g
	case <-time.After(tooLong):
		r.t.Fatal("the gateway was not dialled")
		return nil
	}
}

func (r *rig) pair() (client, gateway *wire) { return r.dial("/", ""), r.accept() }

func req(id, method string) string {
	return fmt.Sprintf(`{"type":"req","id":%q,"method":%q}`, id, method)
}

// sized returns an allowed request of exactly n bytes.
func sized(method string, n int) string {
	head := fmt.Sprintf(`{"type":"req","id":"s","method":%q,"params":"`, method)
	return head + strings.Repeat("0123456", n/7+1)[:n-len(head)-2] + `"}`
}

func connectWith(params string) string {
	return `{"type":"req","id":"c","method":"connect","params":{` + params + `}}`
}

func helloWith(payload string) string {
	return `{"type":"res","id":"c","ok":true,"payload":{"type":"hello-ok",` + payload + `}}`
}

func helloAs(role, scopes string) string {
	return helloWith(
		`"protocol":4,"features":{"methods":["health","chat.send","terminal.open"]},"auth":{"role":"` + role + `","scopes":[` + scopes + `]}`,
	)
}

const (
	reader = `"operator.read"`
	admin  = `"operator.admin"`
)

// signIn runs a handshake, and returns the hello-ok as the client got it.
func signIn(c, g *wire, connect, hello string) string {
	c.t.Helper()
	c.send(connect)
	g.expect(connect)
	g.send(hello)
	return c.text()
}

func (r *rig) open(scopes string) (client, gateway *wire) {
	r.t.Helper()
	client, gateway = r.pair()
	signIn(client, gateway, connectWith(""), helloAs("operator", scopes))
	return client, gateway
}

// describe sets what the gateway says of a session, or with no key of any: a row, or "fail".
func (r *rig) describe(key, row string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.rows[key] = row
}

// serveControl answers the sidecar's own questions.
func (r *rig) serveControl(w http.ResponseWriter, req *http.Request) {
	conn, err := websocket.Accept(w, req, nil)
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	answer := `{"type":"event","event":"connect.challenge","payload":{"nonce":"n","ts":1}}`
	for conn.Write(req.Context(), websocket.MessageText, []byte(answer)) == nil {
		var call struct {
			ID, Method string
			Params     struct{ Key string }
		}
		_, text, err := conn.Read(req.Context())
		if err != nil || json.Unmarshal(text, &call) != nil {
			return
		}
		r.mu.Lock()
		row := cmp.Or(r.rows[call.Params.Key], r.rows[""], "null")
		said := cmp.Or(r.says[call.Method], standin.Settings(call.Method))
		r.calls = append(r.calls, string(text))
		r.mu.Unlock()
		switch {
		case call.Method == "connect":
			answer = strings.Replace(keyHello, `"c"`, `"connect"`, 1)
		case said != "" && said != "fail":
			answer = result(call.ID, said)
		case row == "fail", said == "fail":
			answer = `{"type":"res","id":"` + call.ID + `","ok":false,"error":{"code":"UNAVAILABLE"}}`
		default:
			answer = result(call.ID, `{"session":`+row+`}`)
		}
	}
}

// lastCall returns the sidecar's own latest request for a method.
func (r *rig) lastCall(method string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, request := range slices.Backward(r.calls) {
		if strings.Contains(request, `"method":"`+method+`"`) {
			return request
		}
	}
	return ""
}

// called reports whether one of the sidecar's own requests has had all the texts.
func (r *rig) called(texts ...string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.ContainsFunc(r.calls, func(request string) bool {
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(request, text) })
	})
}
