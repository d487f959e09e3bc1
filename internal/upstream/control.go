package upstream

import (
	"context"
	"errors"
	"sync/atomic"
)

// A control holds one connection for calls. It is opened at the first call, and again when it is no longer fit.
type control struct {
	current atomic.Pointer[connection] // nil before the first call

	dialling chan struct{} // a lock that a waiter can give up on: it guards closed, and is held to replace current
	closed   bool
}

// connectionOf returns the held connection if it is up, has the present secret and is fit. Otherwise it replaces that.
func (g *Gateway) connectionOf(
	ctx context.Context, held *control, isFit func(*connection) bool, dial func(context.Context) (*connection, error),
) (*connection, error) {
	isUsable := func(conn *connection) bool {
		return conn != nil && !conn.ended() && conn.who.Token == g.Secret() && isFit(conn)
	}
	if conn := held.current.Load(); isUsable(conn) {
		return conn, nil
	}

	ctx, cancel := context.WithTimeout(ctx, g.timeout)
	defer cancel()
	select {
	case held.dialling <- struct{}{}:
		defer func() { <-held.dialling }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if held.closed {
		return nil, errors.New("methodgate is stopping")
	}
	if conn := held.current.Load(); isUsable(conn) {
		return conn, nil
	}

	conn, err := dial(ctx)
	if err != nil {
		return nil, err
	}
	if old := held.current.Swap(conn); old != nil {
		go old.closeWhenIdle()
	}
	return conn, nil
}

func (c *control) close() {
	c.dialling <- struct{}{}
	defer func() { <-c.dialling }()
	c.closed = true
	if conn := c.current.Swap(nil); conn != nil {
		conn.close()
	}
}
