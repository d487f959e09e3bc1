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

	mu      sync.Mutex // guards the rest
	timer   *time.Timer
	running bool // the timer; it is left so between writes, since setting it anew for each would cost more than the write
	left    int  // steps; 0 between writes
}

// A Deadliner is a connection, or the controller of an HTTP response.
type Deadliner interface{ SetWriteDeadline(time.Time) error }

const watchdogSteps = 8

// NewWatchdog returns one that has not been started.
func NewWatchdog(conn Deadliner, limit time.Duration) *Watchdog {
	return &Watchdog{conn: conn, limit: limit}
}

// Start must be called before a write, and Stop after it.
func (w *Watchdog) Start() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.left = watchdogSteps
	switch {
	case w.running:
		w.left++ // the present step may be nearly over
	case w.timer == nil:
		w.timer = time.AfterFunc(w.limit/watchdogSteps, w.tick)
	default:
		w.timer.Reset(w.limit / watchdogSteps)
	}
	w.running = true
}

func (w *Watchdog) tick() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running = w.left > 1
	if w.left == 1 {
		_ = w.conn.SetWriteDeadline(time.Unix(1, 0)) // what cannot take a deadline has timeouts of its own
	}
	if w.running {
		w.left--
		w.timer.Reset(w.limit / watchdogSteps)
	}
}

// Stop ends the watch of one write.
func (w *Watchdog) Stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.left = 0
}

// Close lets go of the connection after the last write. It may be called on nil.
func (w *Watchdog) Close() {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.running {
		w.running = !w.timer.Stop()
	}
}
