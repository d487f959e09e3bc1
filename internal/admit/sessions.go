package admit

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"methodgate/internal/admit/agentcheck"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/confine/targets"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/usage"
)

// checkSessions asks the gateway about the sessions that a call names, and makes the one that it runs in ready.
func (g *Gate) checkSessions(ctx context.Context, pass *Pass, now *authn.Caller) (refused *refusal.Refusal) {
	caller := pass.caller
	turn := pass.turn
	limited := caller.Confinement.Models != nil && pass.Method != nil
	if limited && pass.Method.Name == "sessions.delete" {
		pass.Run.unpin, refused = g.pins.pin(pass.Params.Get("key").Text(), forDeletion)
	}
	needsModel := limited && turn.Runs && pass.Params.Get("model") == nil
	if needsModel {
		pass.Run.unpin, refused = g.pins.pin(turn.SessionKey, forMessage)
	}
	if refused != nil {
		return refused
	}
	rows, refused := g.describe(ctx, pass)
	if refused != nil {
		return refused
	}
	if pass.Method.Has(targets.Attachment) {
		return refusalFor(caller.Confinement.CheckAttachment(&pass.Checked, now.Who.Key.Trusted, g.asker(ctx)))
	}
	var row rawjson.Object
	if i := slices.Index(pass.Narrow, turn.SessionKey); i >= 0 {
		row = rows[i]
	}
	if pass.callsModel {
		refused = g.config.Agents.Check(ctx, now.Policy, now.Who.Key, pass.choice(rows))
	}
	if refused != nil || !turn.Runs {
		return refused
	}
	// The gateway archives what has been idle, and then runs nothing there. It spares the owner's main
	// session, and a person's must fare as well. A client on HTTP has no way to restore any.
	if row.Get("archived").IsTrue() && (pass.completion != nil || caller.Confinement.IsMain(turn.SessionKey)) {
		g.restore(ctx, turn.SessionKey, row)
	}
	if pass.completion != nil {
		pass.Model = caller.Confinement.ModelFor(pass.completion.Model, row)
		pass.Run.place.Uses(pass.Model)
		return nil
	}
	if place := pass.Run.place; place != nil {
		if source := pass.TitleSource(row); source != nil {
			place.AsksForTitle(usage.Size(source))
		}
	}
	if needsModel {
		return g.setModel(ctx, caller, turn.SessionKey, row)
	}
	return nil
}

// choice returns the model and the runtime that a call would get from its params, or from the sessions that it names.
func (p *Pass) choice(rows []rawjson.Object) (choice agentcheck.Choice) {
	for _, row := range rows {
		if row.Get("modelProvider").Text() == "" || !p.caller.Confinement.RunsOwnModel(row) { // or else it is given another
			continue
		}
		choice.Model = row.Get("modelProvider").Text() + "/" + row.Get("model").Text()
		choice.Runtime = row.Get("agentRuntime").Get("id").Text()
		// The gateway names Codex for OpenAI's models even where that plugin is missing, and the config tells.
		if choice.Runtime == "codex" && row.Get("agentRuntime").Get("source").Text() == "implicit" {
			choice.Runtime = ""
		}
		break
	}
	choice.Model = cmp.Or(p.Params.Get("model").Text(), choice.Model)
	return choice
}

func (g *Gate) describe(ctx context.Context, pass *Pass) ([]rawjson.Object, *refusal.Refusal) {
	confinement := pass.caller.Confinement
	if !confinement.AsksFirst(&pass.Checked) {
		return nil, nil
	}
	if pass.beforeAsking != nil {
		pass.beforeAsking()
	}
	ask := g.asker(ctx)
	rows, err := confinement.Asking(ask).CheckSessions(&pass.Checked, ask)
	return rows, refusalFor(err)
}

// refusalFor takes an error of package confine's questions.
func refusalFor(err error) *refusal.Refusal {
	if refused, ok := errors.AsType[*refusal.Refusal](err); ok || err == nil {
		return refused
	}
	return refusal.Postpone(report.GatewayDown, report.CannotCheckSession).By(confine.Rule)
}

// Upload admits a confined caller's request for a file that was sent in a session. It returns the gateway's key for that.
func (g *Gate) Upload(ctx context.Context, caller *authn.Caller, session, source string) (string, *refusal.Refusal) {
	sessionKey, err := caller.Confinement.CheckUpload(session, source, g.asker(ctx))
	return sessionKey, refusalFor(err)
}

// restore brings an archived session back. After a failure the call still goes on, and gets the gateway's own answer.
func (g *Gate) restore(ctx context.Context, key string, row rawjson.Object) {
	change := rawjson.Object{}.With("expectedSessionId", rawjson.String(row.Get("sessionId").Text()))
	if _, err := g.patch(ctx, key, change.With("archived", rawjson.Bool(false))); err != nil {
		g.config.Report.SessionUnrestored(err)
	}
}

func (g *Gate) patch(ctx context.Context, key string, change rawjson.Object) (rawjson.Value, error) {
	return g.config.Gateway.Change(ctx, "sessions.patch", change.With("key", rawjson.String(key)))
}

// asker calls the gateway on the sidecar's own connection, and logs a failure.
func (g *Gate) asker(ctx context.Context) confine.Asker {
	return func(method string, params rawjson.Object) (rawjson.Value, error) {
		answer, err := g.config.Gateway.Call(ctx, method, params)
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
	ask := g.asker(ctx)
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
