package upstream

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/rawjson"
)

// ControlAgent is the User-Agent of the connection on which the sidecar asks its own questions.
const ControlAgent = "methodgate-control"

// control keeps that connection. It is opened at the first question, and again after
// it has ended.
type control struct {
	last atomic.Pointer[controlConn] // nil before the first question

	turn   chan struct{} // a lock that a waiter can give up on: it guards closed, and is held to replace last
	closed bool
}

type controlConn struct {
	*Client
	token string // that it signed in with
}

// open returns the connection if it is up and has signed in with the token, or else nil.
func (c *control) open(token string) *Client {
	last := c.last.Load()
	if last == nil || last.token != token {
		return nil
	}
	select {
	case <-last.Done():
		return nil
	default:
		return last.Client
	}
}

// Ask calls a method that reads, for the sidecar itself.
//
// All questions share one connection. If there is none, Ask signs in with the device of
// who, whose scopes must include reading: a device of the sidecar's own would need one
// more approval at a gateway on another host.
func (g *Gateway) Ask(ctx context.Context, who func() frames.Identity, method string, params rawjson.Object) (rawjson.Value, error) {
	client, err := g.controlClient(ctx, who)
	if err != nil {
		return nil, err
	}
	return client.Call(ctx, method, params)
}

func (g *Gateway) controlClient(ctx context.Context, who func() frames.Identity) (*Client, error) {
	control := &g.control
	if client := control.open(g.Secret()); client != nil {
		return client, nil
	}
	ctx, cancel := context.WithTimeout(ctx, g.timeout)
	defer cancel()
	select {
	case control.turn <- struct{}{}:
		defer func() { <-control.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if control.closed {
		return nil, errors.New("methodgate is stopping")
	}
	if client := control.open(g.Secret()); client != nil {
		return client, nil
	}
	control.hangUp()
	identity := who()
	client, err := g.SignInToRead(ctx, identity, ControlAgent, nil)
	if err != nil {
		return nil, err
	}
	control.last.Store(&controlConn{Client: client, token: identity.Token})
	return client, nil
}

// ErrCannotRead says that a key is of no use for the sidecar's own questions.
var ErrCannotRead = errors.New("the key lacks operator.read")

// SignInToRead is [Gateway.SignIn] for a key that may read. It asks for all of the key's
// scopes, or a gateway on another host would want one approval for this and one for the key.
func (g *Gateway) SignInToRead(ctx context.Context, who frames.Identity, userAgent string, listener Listener) (*Client, error) {
	if authz.KnownScopes(who.Scopes).Implied()&authz.Read == 0 {
		return nil, ErrCannotRead
	}
	return g.signIn(ctx, who, http.Header{"User-Agent": {userAgent}}, listener)
}

func (c *control) close() {
	c.turn <- struct{}{}
	defer func() { <-c.turn }()
	c.closed = true
	c.hangUp()
}

func (c *control) hangUp() {
	if last := c.last.Swap(nil); last != nil {
		last.Close()
	}
}
