package httpgate

import (
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

// Plain HTTP gets a deadline for each read and write, not for the whole
// request: a long download is fine, and a stalled one is not. A server that
// cannot set deadlines keeps its own.

// A Body is a request's body, with a bound on its size and on each read.
type Body struct {
	io.ReadCloser
	control *http.ResponseController
	stall   time.Duration
	failure atomic.Pointer[error] // the transport reads on a goroutine of its own
}

// NewBody wraps the body of r.
func NewBody(w http.ResponseWriter, r *http.Request, limit int, stall time.Duration) *Body {
	return &Body{ReadCloser: http.MaxBytesReader(w, r.Body, int64(limit)), control: http.NewResponseController(w), stall: stall}
}

func (b *Body) Read(p []byte) (int, error) {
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

// Err returns why the body could not be read, which is the client's fault, or nil.
func (b *Body) Err() error {
	if err := b.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// A Writer gives each write a deadline.
type Writer struct {
	http.ResponseWriter
	Stall time.Duration
}

// WriteHeader is that of [http.ResponseWriter].
func (w Writer) WriteHeader(status int) {
	w.Extend()
	w.ResponseWriter.WriteHeader(status)
}

func (w Writer) Write(p []byte) (int, error) {
	w.Extend()
	return w.ResponseWriter.Write(p)
}

// Extend must also be called when the handler ends, for what the server writes then.
func (w Writer) Extend() {
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(w.Stall))
}

// Unwrap lets the reverse proxy flush.
func (w Writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }
