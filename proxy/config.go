package proxy

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"net/url"
	"time"

	"methodgate/authz"
)

// Config describes a [Proxy]. The zero value enforces the baseline rules in
// front of a gateway on 127.0.0.1:18789.
type Config struct {
	// Upstream is the gateway: a ws, wss, http or https URL with no path.
	Upstream *url.URL

	// UpstreamTLS verifies a wss or https gateway. If nil, the system's roots do.
	UpstreamTLS *tls.Config

	// UpstreamToken, the gateway's shared token, turns key mode on: only the
	// policy's keys get in, and the proxy signs in to the gateway for them.
	UpstreamToken string

	// Policy decides every request until [Proxy.SetPolicy] replaces it.
	Policy *authz.Policy

	// Observe forwards what the policy would refuse, and reports it as
	// [WouldDeny]. It has no effect in key mode.
	Observe bool

	// TrustedProxies are the peers, besides loopback, whose forwarding and
	// identity headers are believed.
	TrustedProxies []netip.Prefix

	// HTTPAllow lists the plain HTTP routes that pass with their credentials.
	HTTPAllow []Route

	// Handlers answer allowed requests in the gateway's place, by method. A
	// handler does not change who may call its method.
	Handlers map[string]Handler

	Limits   Limits
	Observer Observer     // may be nil
	Logger   *slog.Logger // nothing is logged if nil
}

// Limits bound what a peer can cost. A zero field takes its default.
type Limits struct {
	Connections  int           // open WebSocket connections
	MessageBytes int           // one client message after the handshake
	BufferBytes  int           // all messages being assembled; at least twice MessageBytes
	Handshake    time.Duration // from the upgrade to hello-ok
	Stall        time.Duration // a peer that stops reading, or stops in the middle of a message
}

// The defaults of [Limits]. BufferBytes grows with MessageBytes if it must.
const (
	DefaultConnections  = 10_000
	DefaultMessageBytes = 25 << 20
	DefaultBufferBytes  = 64 << 20
	DefaultHandshake    = 15 * time.Second
	DefaultStall        = 30 * time.Second
)

const (
	strangerMessageBytes = 64 << 10        // one client message before hello-ok, as at the gateway
	maxRefusals          = 1000            // in a row
	maxHeaderBytes       = 16 << 10        // as at the gateway; the budget does not cover them
	closeGrace           = 2 * time.Second // for both peers to finish the closing handshake
)

// A Handler answers one request. It runs on the goroutine that reads the
// client, so that client's later requests wait for it; ctx ends with the
// connection. A [*frames.Error] is sent as it is. Any other error is logged,
// and the client is told only that the method failed.
type Handler func(ctx context.Context, call Call) (payload json.RawMessage, err error)

// A Call is an allowed request.
type Call struct {
	Client Client
	Params json.RawMessage // nil if the request has none
}

func (c Config) withDefaults() (Config, error) {
	upstream := *cmp.Or(c.Upstream, &url.URL{Scheme: "ws", Host: "127.0.0.1:18789"})
	switch upstream.Scheme {
	case "ws", "http":
		upstream.Scheme = "http"
	case "wss", "https":
		upstream.Scheme = "https"
	default:
		return c, errors.New("the upstream must be a ws, wss, http or https URL")
	}
	if upstream.Hostname() == "" || upstream.Path != "" && upstream.Path != "/" {
		return c, errors.New("the upstream must have a host and no path")
	}
	c.Upstream = &url.URL{Scheme: upstream.Scheme, Host: upstream.Host}
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	c.Observe = c.Observe && c.UpstreamToken == ""

	l := &c.Limits
	l.Connections = cmp.Or(l.Connections, DefaultConnections)
	l.MessageBytes = cmp.Or(l.MessageBytes, DefaultMessageBytes)
	l.BufferBytes = cmp.Or(l.BufferBytes, max(DefaultBufferBytes, 2*l.MessageBytes))
	l.Handshake = cmp.Or(l.Handshake, DefaultHandshake)
	l.Stall = cmp.Or(l.Stall, DefaultStall)
	if min(l.Connections, l.MessageBytes) < 0 || min(l.Handshake, l.Stall) < 0 {
		return c, errors.New("a limit is negative")
	}
	if l.BufferBytes < 2*l.MessageBytes {
		return c, fmt.Errorf("a buffer of %d bytes is less than two messages of %d", l.BufferBytes, l.MessageBytes)
	}

	var err error
	if c.Policy == nil {
		c.Policy, err = authz.NewPolicy(authz.Config{})
	}
	return c, err
}
