package web

import (
	"errors"
	"io"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"methodgate/internal/refusal"
	"methodgate/proxy/internal/httperror"
	"methodgate/proxy/internal/wsconn"
)

// Plain HTTP gets a deadline for each read and write, not for the whole
// request: a long download is fine, and a stalled one is not. A server that
// cannot set deadlines keeps its own.

// A body is a request's body, with a bound on its size and on each read.
type body struct {
	limited     io.Reader
	whole       io.Reader // with no bound on its size
	limit       int64
	control     *http.ResponseController
	stall       time.Duration
	asked       atomic.Bool // the client is not waiting for a 100 Continue
	ended       atomic.Bool
	interrupted atomic.Bool
	failure     atomic.Pointer[error] // the transport reads on a goroutine of its own
}

func newBody(w http.ResponseWriter, r *http.Request, limit int, stall time.Duration) *body {
	wrapped := &body{
		limited: http.MaxBytesReader(w, r.Body, int64(limit)),
		whole:   r.Body,
		limit:   int64(limit),
		control: http.NewResponseController(w),
		stall:   stall,
	}
	wrapped.asked.Store(r.Header.Get("Expect") == "")
	wrapped.ended.Store(r.ContentLength == 0)
	return wrapped
}

func (b *body) Read(p []byte) (int, error) {
	b.asked.Store(true)
	_ = b.control.SetReadDeadline(time.Now().Add(b.stall))
	if b.interrupted.Load() {
		b.interrupt()
	}
	n, err := b.limited.Read(p)
	if errors.Is(err, io.EOF) {
		// Left in place, it would cancel the request while the answer is pending.
		_ = b.control.SetReadDeadline(time.Time{})
		b.ended.Store(true)
	} else if err != nil {
		b.failure.Store(&err)
	}
	return n, err
}

// Close leaves the rest of the body to drain.
func (*body) Close() error { return nil }

// interrupt makes the present read fail, and any later one.
func (b *body) interrupt() {
	b.interrupted.Store(true)
	_ = b.control.SetReadDeadline(time.Unix(1, 0))
}

// drain follows an answer that came before the end of the body. Many clients read nothing
// until they have sent it all, and closing on unread bytes would reset their connection.
// It gives up at a pause, after as long as a stall, or at four times the limit.
func (b *body) drain() {
	if b.ended.Load() || !b.asked.Load() || b.interrupted.Load() {
		return
	}
	const pause = 2 * time.Second
	_ = b.control.Flush() // a failure shows in the read
	deadline := time.Now().Add(b.stall)
	for left := max(4*b.limit, 4<<20); left > 0 && time.Now().Before(deadline); {
		_ = b.control.SetReadDeadline(time.Now().Add(min(pause, b.stall)))
		n, err := io.CopyN(io.Discard, b.whole, 16<<10)
		if err != nil {
			return
		}
		left -= n
	}
}

// fault returns the answer to a body that could not be read, which is the client's fault, or nil.
func (b *body) fault() *refusal.Refusal {
	failure := b.failure.Load()
	if failure == nil {
		return nil
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](*failure); tooLarge {
		return httperror.BadRequest(refusal.TooLarge, "the body is over METHODGATE_MAX_MESSAGE_BYTES")
	}
	if errors.Is(*failure, os.ErrDeadlineExceeded) {
		return httperror.BadRequest(refusal.TooSlow, "the request's body stalled")
	}
	return httperror.BadRequest(refusal.Invalid, "the request's body is malformed or cut short")
}

// A writer gives each write a time limit.
type writer struct {
	http.ResponseWriter
	stall    time.Duration
	watchdog *wsconn.Watchdog
}

func newWriter(w http.ResponseWriter, stall time.Duration) writer {
	return writer{ResponseWriter: w, stall: stall, watchdog: wsconn.NewWatchdog(http.NewResponseController(w), stall)}
}

// WriteHeader is that of [http.ResponseWriter].
func (w writer) WriteHeader(status int) {
	w.watchdog.Start()
	defer w.watchdog.Stop()
	w.ResponseWriter.WriteHeader(status)
}

func (w writer) Write(p []byte) (int, error) {
	w.watchdog.Start()
	defer w.watchdog.Stop()
	return w.ResponseWriter.Write(p)
}

// FlushError is what the reverse proxy flushes with.
func (w writer) FlushError() error {
	w.watchdog.Start()
	defer w.watchdog.Stop()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

// limitLastWrite must be called when the handler ends, for what the server writes then.
func (w writer) limitLastWrite() {
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(w.stall))
}

// Unwrap is for [http.ResponseController].
func (w writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }
