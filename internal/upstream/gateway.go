// Package upstream is the gateway as the sidecar reaches it: dialling, TLS, the
// probe, and authenticating for a key. It knows nothing of clients.
package upstream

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
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"methodgate/authz"
	"methodgate/internal/report/health"
)

// A Gateway is safe for concurrent use.
type Gateway struct {
	URL       *url.URL        // http or https, with a host only
	Transport *http.Transport // ignores HTTP_PROXY: credentials go to the gateway and nowhere else
	Health    *health.Board   // if set, it is told whether the gateway answers, and takes the secret

	// Policy returns the policy in force, with whose keys the sidecar authenticates its own calls.
	Policy func() *authz.Policy

	// OnlyAdmin makes it read with the device of [Gateway.Administer] too, for a command that needs that one anyway.
	OnlyAdmin bool
	// OnChange, if set, is called when the gateway's settings or plugins may have changed. It must not block.
	OnChange func()

	tls     *tls.Config
	timeout time.Duration // for one dial or handshake
	secret  atomic.Pointer[secret]
	logins  *logins

	control, admin, questions control

	accepted atomic.Pointer[string] // the name of the device that the gateway accepted last
	protocol atomic.Int64           // of the last hello-ok to a key; 0 if unknown
}

// New does not contact the gateway. target is a ws, wss, http or https URL with no path.
func New(target *url.URL, config *tls.Config, timeout time.Duration) (*Gateway, error) {
	scheme := map[string]string{"ws": "http", "http": "http", "wss": "https", "https": "https"}[target.Scheme]
	if scheme == "" {
		return nil, errors.New("the upstream must be a ws, wss, http or https URL")
	}
	if target.Hostname() == "" || target.Path != "" && target.Path != "/" {
		return nil, errors.New("the upstream must have a host and no path")
	}
	gateway := &Gateway{
		URL:     &url.URL{Scheme: scheme, Host: target.Host},
		tls:     config,
		timeout: timeout,
		logins:  newLogins(),
	}
	for _, held := range gateway.controls() {
		held.dialling = make(chan struct{}, 1)
	}
	gateway.SetSecret("")
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		return gateway.dialSocket(ctx)
	}
	// Nothing limits the wait for an answer: a completion takes as long as its run, and
	// ends when its client leaves.
	gateway.Transport = &http.Transport{
		DialContext:            dial,
		DialTLSContext:         dial,
		DisableCompression:     true,
		MaxIdleConnsPerHost:    64,
		IdleConnTimeout:        4 * time.Second, // the gateway's own is five
		MaxResponseHeaderBytes: 64 << 10,
	}
	return gateway, nil
}

func (g *Gateway) controls() []*control { return []*control{&g.control, &g.admin, &g.questions} }

// Close ends the connections that the sidecar keeps for itself.
func (g *Gateway) Close() {
	for _, held := range g.controls() {
		held.close()
	}
	g.Transport.CloseIdleConnections()
}

// OnLoopback reports whether the gateway is on the sidecar's own host, or in its pod.
func (g *Gateway) OnLoopback() bool {
	return g.URL.Hostname() == "localhost" || net.ParseIP(g.URL.Hostname()).IsLoopback()
}

func (g *Gateway) dialSocket(ctx context.Context) (net.Conn, error) {
	var dialer net.Dialer
	if g.OnLoopback() {
		dialer.KeepAlive = -1 // no link can fail, and setting it takes four system calls
	}
	if g.URL.Scheme == "https" {
		return (&tls.Dialer{NetDialer: &dialer, Config: g.tls}).DialContext(ctx, "tcp",
			net.JoinHostPort(g.URL.Hostname(), cmp.Or(g.URL.Port(), "443")))
	}
	return dialer.DialContext(ctx, "tcp", net.JoinHostPort(g.URL.Hostname(), cmp.Or(g.URL.Port(), "80")))
}

// Nobody is a placeholder for a client's address (RFC 5737). The gateway takes it for remote.
//
// A gateway on another host that lists the sidecar as a proxy takes nothing from
// it without a client's address, and one that does not takes nothing with it.
// So the sidecar's own requests go without, and if asked, again as from nobody.
const Nobody = "192.0.2.1"

// Send sends a request of the sidecar's own, with no credential, on a new
// connection: a kept one would say nothing about new ones. header may be nil.
func (g *Gateway) Send(ctx context.Context, verb, path string, header http.Header) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, verb, g.URL.String()+path, nil)
	if err != nil {
		return nil, err
	}
	req.Close = true
	if header != nil {
		req.Header = header
	}
	resp, err := g.Transport.RoundTrip(req)
	if err == nil && header == nil && WantsAttribution(resp) {
		resp.Body.Close()
		return g.Send(ctx, verb, path, http.Header{"X-Forwarded-For": {Nobody}})
	}
	return resp, err
}

// Ready returns nil while the gateway takes traffic.
func (g *Gateway) Ready(ctx context.Context) error {
	err := g.probe(ctx)
	if !errors.Is(err, context.Canceled) {
		g.Health.Set(health.GatewayUnreachable, err)
	}
	return err
}

func (g *Gateway) probe(ctx context.Context) error {
	// The gateway's /readyz would also fail whenever one chat channel does.
	resp, err := g.Send(ctx, http.MethodGet, "/startupz", nil)
	if err != nil {
		return fmt.Errorf("the gateway is unreachable: %w", err)
	}
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusNotFound { // from a release that lacks the route, with its Control UI off
		return nil
	}
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("the gateway's /startupz answers %d", resp.StatusCode)
	}
	if strings.HasPrefix(resp.Header.Get("Content-Type"), "application/json") { // the route is newer than protocol 4
		g.protocol.CompareAndSwap(0, 4)
	}
	return nil
}

// WantsAttribution reports whether the gateway refused a request because of who
// did, or did not, forward it.
func WantsAttribution(resp *http.Response) bool {
	return resp.StatusCode == http.StatusForbidden && startHas(resp, "proxy_attribution_required")
}

// ProviderRefused reports whether a 401 on an OpenAI route is the model provider's, which the
// gateway passes on. Its own has the type "unauthorized".
func ProviderRefused(resp *http.Response) bool {
	return resp.StatusCode == http.StatusUnauthorized && startHas(resp, `"authentication_error"`)
}

// startHas peeks at an answer's body, and leaves all of it to be read.
func startHas(resp *http.Response, text string) bool {
	body := bufio.NewReader(resp.Body)
	_, _ = body.Peek(1) // one read; an error comes back when the body is relayed
	resp.Body = struct {
		io.Reader
		io.Closer
	}{Reader: body, Closer: resp.Body}
	start, _ := body.Peek(body.Buffered()) // cannot fail
	return bytes.Contains(start, []byte(text))
}
