package upstream

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"slices"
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
	isFit := func(conn *connection) bool { return serves(conn.who, needed) }
	dial := func(ctx context.Context) (*connection, error) {
		conn, err := g.connectAsAnyKey(ctx, needed, ControlAgent, g.noteChange)
		if err == nil {
			g.announceChange() // the gateway may have been restarted
		}
		return conn, err
	}
	conn, err := g.connectionOf(ctx, &g.control, isFit, dial)
	if err != nil {
		return nil, err
	}
	return conn.call(ctx, method, params)
}

// Administer is [Gateway.Call] for a method that needs operator.admin. It has a device and
// a connection of its own, which no client's frame ever reaches.
func (g *Gateway) Administer(ctx context.Context, method string, params rawjson.Object) (rawjson.Value, error) {
	conn, err := g.briefConnection(ctx, &g.admin, g.OwnAdmin())
	if err != nil {
		return nil, err
	}
	return conn.call(ctx, method, params)
}

// PrepareAbort opens the connection for [Gateway.Abort], so that one in the next seconds waits for no handshake.
func (g *Gateway) PrepareAbort(ctx context.Context) {
	_, _ = g.briefConnection(ctx, &g.admin, g.OwnAdmin()) // the abort tries again, and reports its error
}

// Abort stops a session's runs, those that are queued and those of its sub-agents. It reports whether there were any.
func (g *Gateway) Abort(ctx context.Context, sessionKey string) (aborted bool, err error) {
	params := rawjson.Object{}.With("key", rawjson.String(sessionKey)).With("clearQueued", rawjson.Bool(true))
	answer, err := g.Administer(ctx, "sessions.abort", params)
	return answer.Get("status").Text() == "aborted", err
}

// Question returns the record of one of the agents' questions. who must be an identity with operator.questions.
func (g *Gateway) Question(ctx context.Context, who protocol.Identity, id string) (rawjson.Value, error) {
	conn, err := g.briefConnection(ctx, &g.questions, who)
	if err != nil {
		return nil, err
	}
	answer, err := conn.call(ctx, "question.get", rawjson.Object{}.With("id", rawjson.String(id)))
	return answer.Get("question"), err
}

// briefConnection returns one that does not stay. While an admin is connected, the gateway
// may take it for someone who could approve a command, and wait for that.
func (g *Gateway) briefConnection(ctx context.Context, held *control, who protocol.Identity) (*connection, error) {
	const life = 10 * time.Second
	isFresh := func(conn *connection) bool { return time.Since(conn.opened) < life }
	dial := func(ctx context.Context) (*connection, error) {
		who.Quiet = true
		conn, err := g.connect(ctx, who, http.Header{"User-Agent": {ControlAgent}}, func(rawjson.Object) {})
		if err == nil {
			time.AfterFunc(life, conn.closeWhenIdle)
		}
		return conn, err
	}
	return g.connectionOf(ctx, held, isFresh, dial)
}

// serves reports whether an identity is fit for calls that need a scope. An admin's is not fit for
// changes, since the gateway may apply an admin's choice of a model to the whole agent.
func serves(who protocol.Identity, needed authz.Scopes) bool {
	held := authz.KnownScopes(who.Scopes).Implied()
	return held&needed != 0 && (needed == authz.Read || held&authz.Admin == 0)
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
	if g.OnlyAdmin {
		return slices.Values([]protocol.Identity{g.OwnAdmin()})
	}
	policy := g.Policy()
	accepted := g.accepted.Load()
	rank := func(key *authz.Key) int {
		switch {
		case accepted != nil && *accepted == DeviceName(key.Name):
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
