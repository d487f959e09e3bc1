package upstream

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream/protocol"
)

// This file is the sidecar's own client of the gateway, for the proxy and the commands alike.
//
// It authenticates with the device of one of the policy's keys, and asks for all of that key's scopes.
// A gateway on another host wants an approval for each device and each set of scopes, and this needs no new one.

// The User-Agents of the sidecar's own connections.
const (
	ControlAgent = "methodgate-control" // which all calls share
	FeedAgent    = "methodgate-feed"    // a subscription's
)

// control holds the connection for calls. It is opened at the first call, and again after it has ended.
type control struct {
	current atomic.Pointer[connection] // nil before the first call

	dialling chan struct{} // a lock that a waiter can give up on: it guards closed, and is held to replace current
	closed   bool
}

// Call calls a method that reads, and returns the payload of its first answer or a [*Rejection].
// params may be nil.
func (g *Gateway) Call(ctx context.Context, method string, params rawjson.Object) (rawjson.Value, error) {
	return g.callWith(ctx, authz.Read, method, params)
}

// Change is [Gateway.Call] for a method that needs operator.write.
func (g *Gateway) Change(ctx context.Context, method string, params rawjson.Object) (rawjson.Value, error) {
	return g.callWith(ctx, authz.Write, method, params)
}

func (g *Gateway) callWith(ctx context.Context, needed authz.Scopes, method string, params rawjson.Object) (rawjson.Value, error) {
	conn, err := g.controlFor(ctx, needed)
	if err != nil {
		return nil, err
	}
	return conn.call(ctx, method, params)
}

// usableControl returns the connection for calls if it is up, and has the present secret and the scope.
func (g *Gateway) usableControl(needed authz.Scopes) *connection {
	conn := g.control.current.Load()
	if conn == nil || conn.ended() || conn.who.Token != g.Secret() || !serves(conn.who, needed) {
		return nil
	}
	return conn
}

// serves reports whether an identity is fit for calls that need a scope. An admin's is not fit for
// changes, since the gateway may apply an admin's choice of a model to the whole agent.
func serves(who protocol.Identity, needed authz.Scopes) bool {
	held := authz.KnownScopes(who.Scopes).Implied()
	return held&needed != 0 && (needed == authz.Read || held&authz.Admin == 0)
}

func (g *Gateway) controlFor(ctx context.Context, needed authz.Scopes) (*connection, error) {
	if conn := g.usableControl(needed); conn != nil {
		return conn, nil
	}
	ctx, cancel := context.WithTimeout(ctx, g.timeout)
	defer cancel()
	select {
	case g.control.dialling <- struct{}{}:
		defer func() { <-g.control.dialling }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if g.control.closed {
		return nil, errors.New("methodgate is stopping")
	}
	if conn := g.usableControl(needed); conn != nil {
		return conn, nil
	}
	conn, err := g.connectAsAnyKey(ctx, needed, ControlAgent, g.noteChange)
	if err != nil {
		return nil, err
	}
	g.announceChange() // the gateway may have been restarted
	if old := g.control.current.Swap(conn); old != nil {
		old.close()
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

func (g *Gateway) noteChange(event rawjson.Object) {
	if name := event.Get("event").Text(); name == "config.changed" || name == "plugins.changed" {
		g.announceChange()
	}
}

func (g *Gateway) announceChange() {
	if g.OnChange != nil {
		g.OnChange()
	}
}

// A Subscription is a connection that receives the events of every session.
type Subscription struct{ conn *connection }

// Subscribe opens a connection of its own, so that no large answer delays an event. ctx bounds only
// the opening.
func (g *Gateway) Subscribe(ctx context.Context, listener Listener) (Subscription, error) {
	conn, err := g.connectAsAnyKey(ctx, authz.Read, FeedAgent, listener)
	if err != nil {
		return Subscription{}, err
	}
	if _, err := conn.call(ctx, "sessions.subscribe", nil); err != nil {
		conn.close()
		return Subscription{}, err
	}
	return Subscription{conn: conn}, nil
}

// Done is closed when the connection has ended, and the listener has received its last event.
func (s Subscription) Done() <-chan struct{} { return s.conn.done }

// Close ends the connection.
func (s Subscription) Close() { s.conn.close() }

// connectAsAnyKey goes on to the next key for as long as the gateway refuses a key's device.
func (g *Gateway) connectAsAnyKey(ctx context.Context, needed authz.Scopes, userAgent string, listener Listener) (*connection, error) {
	err := fmt.Errorf("no key of the policy has %s", needed)
	for who := range g.identities(needed) {
		who.Quiet = userAgent != FeedAgent
		var conn *connection
		conn, err = g.connect(ctx, who, http.Header{"User-Agent": {userAgent}}, listener)
		if err == nil {
			g.accepted.Store(&who.Name)
			return conn, nil
		}
		why, refused := errors.AsType[*Rejection](err)
		if !refused || why.AboutSecret() || why.Cause() == Starting {
			break
		}
	}
	return nil, err
}

// identities yields those of the keys that have a scope: first the key that the gateway accepted last,
// then the bound ones, and then the rest. If no key may read, it yields a device that only reads.
func (g *Gateway) identities(needed authz.Scopes) iter.Seq[protocol.Identity] {
	policy := g.Policy()
	accepted := g.accepted.Load()
	rank := func(key *authz.Key) int {
		switch {
		case accepted != nil && *accepted == deviceName(key):
			return 0
		case key.Agent != "":
			return 1
		}
		return 2
	}
	keys := slices.SortedStableFunc(policy.Keys(), func(a, b *authz.Key) int { return rank(a) - rank(b) })
	return func(yield func(protocol.Identity) bool) {
		found := false
		for _, key := range keys {
			who := g.Identity(key, policy)
			if key.Expired(time.Now()) || !serves(who, needed) {
				continue
			}
			found = true
			if !yield(who) {
				return
			}
		}
		if !found && needed == authz.Read {
			yield(g.ownReader())
		}
	}
}
