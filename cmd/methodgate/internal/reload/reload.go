// Package reload applies files again when their content changes.
//
// It polls content, by path. Unlike change notification, that sees an edit in
// place, a rename and Kubernetes' swap of a symbolic link alike, on any file system.
package reload

import (
	"context"
	"crypto/sha256"
	"os"
	"slices"
	"time"
)

const (
	interval = 500 * time.Millisecond
	settle   = 200 * time.Millisecond
	remember = 5 // readings, which span 2 s
)

// A Watcher follows a set of files that are applied together.
type Watcher struct {
	Paths []string

	// Apply puts the files' contents in force, or fails and changes nothing.
	Apply func(contents [][]byte) error

	// Unapplied, if set, is called at each poll that finds the first file in a
	// state that is not in force. It gets that file's versions of the last two
	// seconds, so that it can tell a lasting loss from an editor's swap. It reports
	// whether it has changed what is in force.
	Unapplied func(versions [][]byte) (changed bool)

	seen, applied [sha256.Size]byte
	recent        []reading
}

// Load applies the files now.
func (w *Watcher) Load() error {
	opened := openAll(w.Paths)
	defer opened.close()
	return w.apply(opened.read())
}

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
			w.poll(report)
		}
	}
}

func (w *Watcher) poll(report func(error)) {
	opened := openAll(w.Paths)
	defer opened.close()
	reading := opened.read()
	// Half of a file can be a valid policy without its deny rules, so a change must hold still for
	// a moment. The same open file is read again. One that was saved by a rename never changes,
	// and so is applied however often its path gets a newer one.
	if reading.sum != w.seen {
		time.Sleep(settle)
		if opened.err != nil { // as for a moment while an editor saves
			opened = openAll(w.Paths)
			defer opened.close()
		}
		if opened.read().sum == reading.sum {
			report(w.apply(reading))
		}
	}
	if w.Unapplied != nil && !isShortage(reading.err) {
		w.followUnapplied(reading)
	}
}

func (w *Watcher) followUnapplied(latest reading) {
	if n := len(w.recent); n > 0 && w.recent[n-1].sum == latest.sum {
		latest = w.recent[n-1] // so that a large file is in memory once
	}
	w.recent = append(w.recent, latest)
	if len(w.recent) > remember {
		w.recent = slices.Delete(w.recent, 0, 1)
	}
	if latest.sum == w.applied {
		return
	}
	var versions [][]byte
	for i, r := range w.recent {
		if r.err == nil && (i == 0 || r.sum != w.recent[i-1].sum) {
			versions = append(versions, r.contents[0])
		}
	}
	if !w.Unapplied(versions) {
		return
	}
	// What was applied is no longer in force, so it counts as a change if it comes back.
	if w.seen == w.applied {
		clear(w.seen[:])
	}
	clear(w.applied[:])
}

// A reading is the files' contents, or the failure to get them.
type reading struct {
	contents [][]byte
	err      error
	sum      [sha256.Size]byte
}

// openFiles are a watcher's files, or the failure to open one.
type openFiles struct {
	files []*os.File
	err   error
}

func openAll(paths []string) (opened openFiles) {
	for _, path := range paths {
		file, err := open(path)
		if err != nil {
			opened.err = err
			break
		}
		opened.files = append(opened.files, file)
	}
	return opened
}

func (o openFiles) close() {
	for _, file := range o.files {
		file.Close()
	}
}

func (o openFiles) read() (result reading) {
	err := o.err
	for i := 0; err == nil && i < len(o.files); i++ {
		var content []byte
		content, err = readAll(o.files[i])
		sum := sha256.Sum256(content)
		result.contents = append(result.contents, content)
		result.sum = sha256.Sum256(append(result.sum[:], sum[:]...))
	}
	if err != nil {
		return reading{err: err, sum: sha256.Sum256([]byte(err.Error()))}
	}
	return result
}

func (w *Watcher) apply(r reading) error {
	w.seen = r.sum
	if r.err != nil {
		return r.err
	}
	err := w.Apply(r.contents)
	if err == nil {
		w.applied = r.sum
		w.recent = []reading{r}
	}
	return err
}
