package report

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"runtime"
	"runtime/debug"
	"time"
)

// ErrPanic stands for a panic that has been reported.
var ErrPanic = errors.New("a fault of methodgate's own")

// Recover must be deferred. It stops a panic, reports it, and calls failClosed, which
// must end whatever was under way. in names that.
func (r *Reporter) Recover(in string, failClosed func()) {
	if r.Panicked(in, recover()) {
		failClosed()
	}
}

// Panicked takes what recover has returned, and reports whether there was a panic.
func (r *Reporter) Panicked(in string, recovered any) bool {
	if recovered == nil || recovered == http.ErrAbortHandler { //nolint:errorlint // net/http's own way to cut an answer short
		return recovered != nil
	}
	r.Panics.Add(1)
	cause := fmt.Sprintf("%T", recovered) // the value could hold params
	if fault, ok := recovered.(runtime.Error); ok {
		cause = fault.Error()
	}
	r.Advise(time.Second, slog.LevelError, "panic: this is a bug in methodgate, and has ended only what it happened in",
		slog.String("in", in), slog.String("cause", cause), slog.String("stack", string(debug.Stack())))
	return true
}
