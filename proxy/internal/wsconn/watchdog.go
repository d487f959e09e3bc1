package wsconn

import (
	"sync"
	"time"
)

// A Watchdog makes a write fail that takes too long. Unlike a deadline it runs out in
// several steps, so that a pause of the whole process uses up only one of them.
type Watchdog struct {
	conn  Deadliner
	limit time.Duration

	mu    sync.Mutex // guards the rest
	timer *time.Timer
	left  int // steps; 0 between writes
}

// A Deadliner is a connection, or the controller of an HTTP response.
type Deadliner interface{ SetWriteDeadline(time.Time) error }

const watchdogSteps = 4

// NewWatchdog returns one that has not been started.
func NewWatchdog(conn Deadliner, limit time.Duration) *Watchdog {
	return &Watchdog{conn: conn, limit: limit}
}

// Start must be called before a write, and Stop after it.
func (w *Watchdog) Start() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.left = watchdogSteps
	if w.timer == nil {
		w.timer = time.AfterFunc(w.limit/watchdogSteps, w.tick)
	} else {
		w.timer.Reset(w.limit / watchdogSteps)
	}
}

func (w *Watchdog) tick() {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch w.left {
	case 0:
	case 1:
		_ = w.conn.SetWriteDeadline(time.Unix(1, 0)) // what cannot take a deadline has timeouts of its own
	default:
		w.left--
		w.timer.Reset(w.limit / watchdogSteps)
	}
}

// Stop ends the watch.
func (w *Watchdog) Stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.left = 0
	w.timer.Stop()
}
