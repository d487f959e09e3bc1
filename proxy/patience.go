package proxy

import (
	"io"
	"net/http"
	"time"
)

// Plain HTTP gets a deadline for each read and write, not for the whole
// request: a long download is fine, and a stalled one is not. A server that
// cannot set deadlines keeps its own.

type patientBody struct {
	io.ReadCloser
	control *http.ResponseController
	stall   time.Duration
}

func (b *patientBody) Read(p []byte) (int, error) {
	_ = b.control.SetReadDeadline(time.Now().Add(b.stall))
	n, err := b.ReadCloser.Read(p)
	if err == io.EOF {
		// Left in place, it would cancel the request while the answer is pending.
		_ = b.control.SetReadDeadline(time.Time{})
	}
	return n, err
}

type patientWriter struct {
	http.ResponseWriter
	stall time.Duration
}

func patient(w http.ResponseWriter, stall time.Duration) http.ResponseWriter {
	return &patientWriter{w, stall}
}

func (w *patientWriter) WriteHeader(status int) {
	w.extend()
	w.ResponseWriter.WriteHeader(status)
}

func (w *patientWriter) Write(p []byte) (int, error) {
	w.extend()
	return w.ResponseWriter.Write(p)
}

func (w *patientWriter) extend() {
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(w.stall))
}

// Unwrap lets the reverse proxy flush.
func (w *patientWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
