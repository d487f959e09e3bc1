package report

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/internal/report/health"
)

// A Reporter is one proxy's. It is safe for concurrent use.
type Reporter struct {
	Log    *slog.Logger
	Health *health.Board

	BytesFromClients atomic.Uint64
	BytesFromGateway atomic.Uint64
	UpstreamErrors   atomic.Uint64
	Panics           atomic.Uint64

	observer func(*Event) // may be nil

	comparedMethods atomic.Int64 // how many the last gateway advertised
	warnedOfMethods atomic.Bool

	mu      sync.Mutex
	advised map[string]time.Time // by message, which is always a constant
}

// New returns a reporter. observer may be nil.
func New(observer func(*Event), log *slog.Logger) *Reporter {
	return &Reporter{Log: log, Health: health.NewBoard(log), observer: observer, advised: map[string]time.Time{}}
}

// Record passes an event to the observer.
func (r *Reporter) Record(event *Event) {
	if r.observer != nil {
		r.observer(event)
	}
}

// Advise logs a message for the owner, at most once in a period, so that it does not
// repeat for every connection. message must be a constant.
func (r *Reporter) Advise(period time.Duration, level slog.Level, message string, attrs ...slog.Attr) {
	if r.due(period, message) {
		r.Log.LogAttrs(context.Background(), level, message, attrs...)
	}
}

func (r *Reporter) due(period time.Duration, message string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if last, seen := r.advised[message]; seen && time.Since(last) < period {
		return false
	}
	r.advised[message] = time.Now()
	return true
}
