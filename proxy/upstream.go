package proxy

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
	"time"

	"github.com/gobwas/ws"
)

// A gatewayConn is a WebSocket to the gateway, fresh from its upgrade.
type gatewayConn struct {
	conn     net.Conn
	early    []byte // frames that came with the 101
	header   http.Header
	protocol string
}

// An upgradeRefusal is the gateway's answer when it is not 101. Its body has
// been read, up to a bound, and needs no closing.
type upgradeRefusal struct{ *http.Response }

func (r *upgradeRefusal) Error() string {
	return fmt.Sprintf("the gateway answered the upgrade with status %d", r.StatusCode)
}

// dial opens a WebSocket to the gateway. It takes the path and query from target.
func (p *Proxy) dial(ctx context.Context, target *url.URL, host string, header http.Header, protocols []string) (*gatewayConn, error) {
	ctx, cancel := context.WithTimeout(ctx, p.cfg.Limits.Handshake)
	defer cancel()
	conn, err := p.dialSocket(ctx)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { hangUp(conn) })

	g := &gatewayConn{conn: conn, header: http.Header{}}
	var refusal error
	dialer := ws.Dialer{
		Host: host, Header: ws.HandshakeHeaderHTTP(header), Protocols: protocols,
		OnHeader:      func(name, value []byte) error { g.header.Add(string(name), string(value)); return nil },
		OnStatusError: func(_ int, _ []byte, answer io.Reader) { refusal = readRefusal(answer) },
	}
	const maxAnswerBytes = 1 << 20 // the dialer has no limit of its own
	rest, result, err := dialer.Upgrade(struct {
		io.Reader
		io.Writer
	}{io.LimitReader(conn, maxAnswerBytes), conn}, &url.URL{Path: target.Path, RawPath: target.RawPath, RawQuery: target.RawQuery, ForceQuery: target.ForceQuery})
	if rest != nil {
		g.early = buffered(rest)
		ws.PutReader(rest)
	}
	if !stop() {
		return nil, cmp.Or(refusal, ctx.Err())
	}
	if err != nil {
		hangUp(conn)
		return nil, cmp.Or(refusal, err)
	}
	g.header, g.protocol = endToEnd(g.header), result.Protocol
	return g, nil
}

func (p *Proxy) dialSocket(ctx context.Context) (net.Conn, error) {
	u := p.cfg.Upstream
	if u.Scheme == "https" {
		return (&tls.Dialer{Config: p.cfg.UpstreamTLS}).DialContext(ctx, "tcp", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "443")))
	}
	return new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "80")))
}

func readRefusal(answer io.Reader) error {
	resp, err := http.ReadResponse(bufio.NewReader(answer), nil)
	if err != nil || resp.StatusCode < http.StatusOK {
		return errors.New("the gateway's answer to the upgrade is malformed")
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		resp.Header.Del("Content-Length") // the status is worth relaying even so
	}
	whole := *resp
	whole.Body = io.NopCloser(bytes.NewReader(body))
	return &upgradeRefusal{&whole}
}

// newTransport ignores HTTP_PROXY: credentials go to the gateway and nowhere else.
func (p *Proxy) newTransport() *http.Transport {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, p.cfg.Limits.Handshake)
		defer cancel()
		return p.dialSocket(ctx)
	}
	return &http.Transport{
		DialContext:            dial,
		DialTLSContext:         dial,
		DisableCompression:     true,
		MaxIdleConnsPerHost:    16,
		IdleConnTimeout:        4 * time.Second,  // the gateway's own is five
		ResponseHeaderTimeout:  10 * time.Minute, // an opened route may wait for the agent
		MaxResponseHeaderBytes: 64 << 10,
	}
}

// Ready returns nil while the gateway takes traffic and the proxy is not stopping.
func (p *Proxy) Ready(ctx context.Context) error {
	if p.stopping.Load() {
		return errors.New("stopping")
	}
	// The gateway's /readyz would also fail whenever one chat channel does.
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, p.cfg.Upstream.String()+"/startupz", nil)
	if err != nil {
		return err
	}
	req.Close = true // a kept connection would say nothing about new ones
	resp, err := p.transport.RoundTrip(req)
	if err == nil && wantsAttribution(resp) {
		resp.Body.Close()
		req = req.Clone(ctx)
		req.Header.Set("X-Forwarded-For", nobody)
		resp, err = p.transport.RoundTrip(req)
	}
	if err != nil {
		return fmt.Errorf("the gateway is unreachable: %w", err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("the gateway's /startupz answers %d", resp.StatusCode)
	}
	return nil
}

// checkAttribution tells the owner when the gateway does not trust the sidecar.
func (p *Proxy) checkAttribution(resp *http.Response) {
	if wantsAttribution(resp) {
		p.notices.attribution.do(func() {
			p.log.Error("the gateway answered proxy_attribution_required: gateway.trustedProxies in its config must list " +
				`the address that methodgate connects from, and not the client's; on one host that is ["127.0.0.1", "::1"]`)
		})
	}
}

// A gateway on another host that lists the sidecar as a proxy takes nothing from
// it without a client's address, and one that does not takes nothing with it.
// So the sidecar's own requests go without, and if asked, again as from nobody.
const nobody = "192.0.2.1" // reserved by RFC 5737

// wantsAttribution peeks at the body, and leaves all of it to be read.
func wantsAttribution(resp *http.Response) bool {
	if resp.StatusCode != http.StatusForbidden {
		return false
	}
	body := bufio.NewReader(resp.Body)
	_, _ = body.Peek(1) // one read; an error comes back when the body is relayed
	resp.Body = struct {
		io.Reader
		io.Closer
	}{body, resp.Body}
	return bytes.Contains(buffered(body), []byte("proxy_attribution_required"))
}
