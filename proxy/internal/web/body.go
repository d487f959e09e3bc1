package web

import (
	"errors"
	"io"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"methodgate/proxy/internal/httperror"
)

// Plain HTTP gets a deadline for each read and write, not for the whole
// request: a long download is fine, and a stalled one is not. A server that
// cannot set deadlines keeps its own.

// A body is a request's body, with a bound on its size and on each read.
type body struct {
	io.ReadCloser
	control *http.ResponseController
	stall   time.Duration
	failure atomic.Pointer[error] // the transport reads on a goroutine of its own
}

// newBody wraps the body of r.
func newBody(w http.ResponseWriter, r *http.Request, limit int, stall time.Duration) *body {
	return &body{
		ReadCloser: http.MaxBytesReader(w, r.Body, int64(limit)),
		control:    http.NewResponseController(w),
		stall:      stall,
	}
}

func (b *body) Read(p []byte) (int, error) {
	_ = b.control.SetReadDeadline(time.Now().Add(b.stall))
	n, err := b.ReadCloser.Read(p)
	if errors.Is(err, io.EOF) {
		// Left in place, it would cancel the request while the answer is pending.
		_ = b.control.SetReadDeadline(time.Time{})
	} else if err != nil {
		b.failure.Store(&err)
	}
	return n, err
}

// fault returns the answer to a body that could not be read, which is the client's fault, or nil.
func (b *body) fault() *httperror.Error {
	failure := b.failure.Load()
	if failure == nil {
		return nil
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](*failure); tooLarge {
		return httperror.BadRequest(http.StatusRequestEntityTooLarge, "the body is over METHODGATE_MAX_MESSAGE_BYTES")
	}
	if errors.Is(*failure, os.ErrDeadlineExceeded) {
		return httperror.BadRequest(http.StatusRequestTimeout, "the request's body stalled")
	}
	return httperror.BadRequest(http.StatusBadRequest, "the request's body is malformed or cut short")
}

// A writer gives each write a deadline.
type writer struct {
	http.ResponseWriter
	stall time.Duration
}

// WriteHeader is that of [http.ResponseWriter].
func (w writer) WriteHeader(status int) {
	w.extend()
	w.ResponseWriter.WriteHeader(status)
}

func (w writer) Write(p []byte) (int, error) {
	w.extend()
	return w.ResponseWriter.Write(p)
}

// extend must also be called when the handler ends, for what the server writes then.
func (w writer) extend() {
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(w.stall))
}

// Unwrap lets the reverse proxy flush.
func (w writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }
