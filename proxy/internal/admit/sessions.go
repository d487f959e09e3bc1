package admit

import (
	"context"
	"errors"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"methodgate/frames"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/report"
)

// checkSessions asks the gateway about the sessions that a call names.
func (g *Gate) checkSessions(ctx context.Context, caller *authn.Caller, call *Call, pass *Pass) *refusal.Refusal {
	if !caller.Confinement.AsksFirst(&pass.Checked) {
		return nil
	}
	if call.BeforeAsking != nil {
		call.BeforeAsking()
	}
	ask := g.asker(ctx, caller)
	archived, err := caller.Confinement.Asking(ask).CheckSessions(&pass.Checked, ask)
	if refused, ok := errors.AsType[*refusal.Refusal](err); ok {
		return refused
	}
	if err != nil {
		return refusal.Postpone(report.GatewayDown, report.CannotCheckSession).By(confine.Rule)
	}
	// The gateway archives what has been idle, and then runs nothing there. It spares the owner's main
	// session, and a person's must fare as well. A client on HTTP has no way to restore any.
	for key, id := range archived {
		if pass.Runs && (call.Completion != nil || caller.Confinement.IsMain(key)) {
			g.restore(ctx, caller, key, id)
		}
	}
	return nil
}

// restore signs in as the caller, since the sidecar's own connection may only read. After a
// failure the call still goes on, and gets the gateway's own answer.
func (g *Gate) restore(ctx context.Context, caller *authn.Caller, key, id string) {
	ctx, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	client, err := g.config.Gateway.SignIn(ctx, g.config.Gateway.Identity(caller.Who.Key, caller.Policy), nil)
	if err == nil {
		defer client.Close()
		params := rawjson.Object{}.With("key", rawjson.String(key)).With("expectedSessionId", rawjson.String(id))
		_, err = client.Call(ctx, "sessions.patch", params.With("archived", rawjson.Bool(false)))
	}
	if err != nil {
		g.config.Report.SessionUnrestored(err)
	}
}

// asker calls the gateway on the sidecar's own connection, and logs a failure.
func (g *Gate) asker(ctx context.Context, caller *authn.Caller) confine.Asker {
	gateway := g.config.Gateway
	who := func() frames.Identity { return gateway.Identity(caller.Who.Key, caller.Policy) }
	return func(method string, params rawjson.Object) (rawjson.Value, error) {
		answer, err := gateway.Ask(ctx, who, method, params)
		if err != nil && ctx.Err() == nil {
			g.config.Report.SessionUnchecked(err)
		}
		return answer, err
	}
}

// A rowCache spares the gateway a question about each event of a run. Where a session came from
// never changes, but its key can be deleted and used again, so a row is kept only for a moment.
type rowCache struct{ recent *lru.Cache[string, cachedRow] }

type cachedRow struct {
	answer rawjson.Value
	at     time.Time
}

const (
	maxCachedRows     = 1024
	maxCachedRowBytes = 16 << 10
	rowLife           = 5 * time.Second
)

func newRowCache() *rowCache {
	recent, _ := lru.New[string, cachedRow](maxCachedRows) // it fails only for a size below 1
	return &rowCache{recent: recent}
}

// View returns what filters a confined caller's answers and events, until ctx ends. It is nil for any other.
func (g *Gate) View(ctx context.Context, caller *authn.Caller) *confine.Confinement {
	if caller.Confinement == nil {
		return nil
	}
	ask := g.asker(ctx, caller)
	return caller.Confinement.Asking(func(method string, params rawjson.Object) (rawjson.Value, error) {
		if method != "sessions.describe" {
			return ask(method, params)
		}
		key := params.Get("key").Text()
		if row, ok := g.rows.recent.Get(key); ok && time.Since(row.at) < rowLife {
			return row.answer, nil
		}
		answer, err := ask(method, params)
		if err == nil && !answer.Get("session").IsNull() && len(answer) <= maxCachedRowBytes {
			g.rows.recent.Add(key, cachedRow{answer: answer, at: time.Now()})
		}
		return answer, err
	})
}
