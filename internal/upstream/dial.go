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
	"net/url"
	"time"

	"methodgate/internal/report/health"

	"github.com/gobwas/ws"
)

// A Conn is a WebSocket to the gateway, fresh from its upgrade.
type Conn struct {
	Socket   net.Conn
	Early    []byte // frames that came with the 101
	Header   http.Header
	Protocol string
}

// A Refusal is the gateway's answer when it is not 101. Its body has
// been read, up to a bound, and needs no closing.
type Refusal struct {
	*http.Response
	busy bool // too many of the sidecar's sockets have yet to authenticate
}

func (r *Refusal) Error() string {
	return fmt.Sprintf("the gateway answered the upgrade with status %d", r.StatusCode)
}

// Dial opens a WebSocket to the gateway. It takes the path and query from target.
func (g *Gateway) Dial(
	ctx context.Context,
	target *url.URL,
	host string,
	header http.Header,
	protocols []string,
) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, g.timeout)
	defer cancel()
	conn, err := g.dialSocket(ctx)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { _ = conn.Close() })

	dialled := &Conn{Socket: conn, Header: http.Header{}}
	var refusal error
	dialer := ws.Dialer{
		Host:      host,
		Header:    ws.HandshakeHeaderHTTP(header),
		Protocols: protocols,
		OnHeader: func(name, value []byte) error {
			dialled.Header.Add(string(name), string(value))
			return nil
		},
		OnStatusError: func(_ int, _ []byte, answer io.Reader) { refusal = readRefusal(answer) },
	}
	const maxAnswerBytes = 1 << 20 // the dialer has no limit of its own
	stream := readWriter{Reader: io.LimitReader(conn, maxAnswerBytes), Writer: conn}
	path := &url.URL{Path: target.Path, RawPath: target.RawPath, RawQuery: target.RawQuery, ForceQuery: target.ForceQuery}
	rest, result, err := dialer.Upgrade(stream, path)
	if rest != nil {
		early, _ := rest.Peek(rest.Buffered()) // cannot fail
		dialled.Early = bytes.Clone(early)
		ws.PutReader(rest)
	}
	if !stop() {
		return nil, cmp.Or(refusal, ctx.Err())
	}
	if err != nil {
		_ = conn.Close()
		return nil, cmp.Or(refusal, err)
	}
	g.Health.Set(health.GatewayUnreachable, nil)
	dialled.Protocol = result.Protocol
	return dialled, nil
}

// DialOwn opens a WebSocket as the gateway's own client, not as a proxy. The path
// is the sidecar's choice: another could lead to a socket that is not the
// gateway's own, and the secret must go nowhere else.
func (g *Gateway) DialOwn(ctx context.Context, host string, header http.Header) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, g.timeout)
	defer cancel()
	for {
		conn, err := g.Dial(ctx, &url.URL{Path: "/"}, host, header, nil)
		refusal, refused := errors.AsType[*Refusal](err)
		switch {
		case refused && header["X-Forwarded-For"] == nil && WantsAttribution(refusal.Response):
			header.Set("X-Forwarded-For", Nobody)
		case refused && refusal.busy && ctx.Err() == nil: // others at the sidecar's address are authenticating
			time.Sleep(20 * time.Millisecond)
		default:
			return conn, err
		}
	}
}

type readWriter struct {
	io.Reader
	io.Writer
}

// Host returns the Host header for a key's connection. The gateway builds URLs
// from it, but before protocol 4 a public name would make the sidecar remote.
func (g *Gateway) Host(ctx context.Context, public string, clientsMinProtocol int64) string {
	if clientsMinProtocol < 4 && g.protocol.Load() == 0 {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = g.probe(ctx) // which may tell the protocol
	}
	if public == "" || max(clientsMinProtocol, g.protocol.Load()) < 4 {
		return g.URL.Host
	}
	return public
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
	busy := resp.StatusCode == http.StatusServiceUnavailable && bytes.Contains(body, []byte("unauthenticated sockets"))
	return &Refusal{Response: &whole, busy: busy}
}
