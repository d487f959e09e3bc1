// Package reload applies files again when their content changes.
//
// It polls content, by path. Unlike change notification, that sees an edit in
// place, a rename and Kubernetes' swap of a symbolic link alike, on any file system.
package reload

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"time"
)

const (
	interval = 500 * time.Millisecond
	settle   = 200 * time.Millisecond
	maxBytes = 16 << 20
)

// A Watcher follows a set of files that are applied together.
type Watcher struct {
	Paths []string

	// Apply puts the files' contents in force, or fails and changes nothing.
	Apply func(contents [][]byte) error

	seen [sha256.Size]byte
}

// Load applies the files now.
func (w *Watcher) Load() error { return w.apply(w.read()) }

// Run applies the files on each change, and on each signal from again, until
// ctx ends. It passes each outcome to report.
func (w *Watcher) Run(ctx context.Context, again <-chan os.Signal, report func(error)) {
	tick := time.NewTicker(interval)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-again:
			report(w.Load())
		case <-tick.C:
			// Half of a file can be a valid policy without its deny rules, so a
			// change must hold still for a moment.
			if first := w.read(); first.sum != w.seen {
				time.Sleep(settle)
				if w.read().sum == first.sum {
					report(w.apply(first))
				}
			}
		}
	}
}

// A reading is the files' contents, or the failure to get them.
type reading struct {
	contents [][]byte
	err      error
	sum      [sha256.Size]byte
}

func (w *Watcher) read() (r reading) {
	for _, path := range w.Paths {
		content, err := ReadFile(path)
		if err != nil {
			return reading{err: err, sum: sha256.Sum256([]byte(err.Error()))}
		}
		sum := sha256.Sum256(content)
		r.contents, r.sum = append(r.contents, content), sha256.Sum256(append(r.sum[:], sum[:]...))
	}
	return r
}

func (w *Watcher) apply(r reading) error {
	if w.seen = r.sum; r.err != nil {
		return r.err
	}
	return w.Apply(r.contents)
}

// ReadFile reads a regular file of at most 16 MiB.
func ReadFile(path string) ([]byte, error) {
	info, err := os.Stat(path) // first, because opening a pipe would block
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	f, err := os.Open(path) //nolint:gosec // the owner names the file
	if err != nil {
		return nil, err
	}
	defer f.Close()
	content, err := io.ReadAll(io.LimitReader(f, maxBytes+1))
	if len(content) > maxBytes {
		return nil, fmt.Errorf("%s is over 16 MiB", path)
	}
	return content, err
}
