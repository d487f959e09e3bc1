package report

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/internal/report/health"
)

// An Observer is told of each event. It is called from every connection's goroutines, so it must be quick,
// safe for concurrent use, and never block. The event and its slices are valid only until it returns.
type Observer func(*Event)

// A Reporter is one proxy's. It is safe for concurrent use.
type Reporter struct {
	Log      *slog.Logger
	Health   *health.Board
	OnAnswer AnswerObserver // may be nil

	BytesFromClients atomic.Uint64
	BytesFromGateway atomic.Uint64
	UpstreamErrors   atomic.Uint64
	Panics           atomic.Uint64
	WrongCredentials atomic.Uint64

	observer Observer // may be nil

	comparedMethods atomic.Int64 // how many the last gateway advertised
	warnedOfMethods atomic.Bool

	mu      sync.Mutex
	advised map[string]time.Time // by message, which is always a constant
}

// New returns a reporter. observer may be nil.
func New(observer Observer, log *slog.Logger) *Reporter {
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

// Stats are a proxy's totals.
type Stats struct {
	Connections      int    // open now
	MaxConnections   int    // the limit on those
	Waiting          int    // requests that wait for their turn
	BufferedBytes    int    // of the memory for messages being assembled, in use now
	BytesFromClients uint64 // on WebSocket connections, framing included
	BytesFromGateway uint64
	UpstreamErrors   uint64 // failures to reach the gateway, and connections that it lost
	Panics           uint64 // each of which ended one connection or request
	WrongCredentials uint64 // keys, tokens and passwords, on both wires
}

// Stats returns the totals that the reporter itself keeps.
func (r *Reporter) Stats() Stats {
	return Stats{
		BytesFromClients: r.BytesFromClients.Load(),
		BytesFromGateway: r.BytesFromGateway.Load(),
		UpstreamErrors:   r.UpstreamErrors.Load(),
		Panics:           r.Panics.Load(),
		WrongCredentials: r.WrongCredentials.Load(),
	}
}
