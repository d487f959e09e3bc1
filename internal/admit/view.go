package admit

import (
	"context"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
)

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
