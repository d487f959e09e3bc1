package store

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"methodgate/internal/durable"
)

const (
	fileName = "usage.db"
	lockName = "usage.lock" // keeps a second sidecar out; a reader needs no lock

	maxLogBytes = 1 << 20 // in one save; more is saved as a snapshot
)

// ErrReplaced says that the file is now another store's, which must be opened instead.
var ErrReplaced = errors.New("the file has been replaced by another store's")

// A file is where a store is saved.
type file struct {
	dir    string
	notice func(string) // of what has been put right

	mu       sync.Mutex // held through a save, and guards the rest
	lock     *os.File
	left     fs.FileInfo // the file as the last save left it; nil if that failed
	checksum uint32
	snapshot int64 // bytes
}

func (f *file) path() string { return filepath.Join(f.dir, fileName) }

// changes are what a store has that its file lacks.
type changes struct {
	log   []byte
	whole bool // the log does not tell them all
}

// limitUnsavedLocked bounds the changes while they cannot be saved.
func (s *Store) limitUnsavedLocked() {
	if len(s.unsaved.log) > maxLogBytes {
		s.unsaved.log = nil
		s.unsaved.whole = true
	}
}

// Open reads the store in a folder, and makes both if they are missing. With no folder, the store
// is only in memory. notice is told of each fault of the file's that the store gets over.
//
// Of a damaged file it keeps a copy, and takes the last store in it that is whole, or else an empty
// one. Either is only older than the true one, so reading the gateway brings it up to date.
func Open(dir string, now time.Time, notice func(string)) (*Store, error) {
	if dir == "" {
		return newStore(now), nil
	}
	saved := &file{dir: dir, notice: notice}
	if err := saved.takeLock(); err != nil {
		return nil, err
	}
	db, err := saved.load(now)
	if err == nil && saved.left == nil { // the file is missing, or has a fault that load has dealt with
		db.file = saved
		err = db.rewrite(false)
	} else if err == nil {
		db.file = saved
		err = db.Save()
	}
	if err != nil {
		saved.lock.Close()
		return nil, err
	}
	return db, nil
}

// takeLock makes the folder and takes its lock, unless it holds the one that is there.
func (f *file) takeLock() error {
	path := filepath.Join(f.dir, lockName)
	if f.lock != nil {
		held, _ := f.lock.Stat()  // nil is the same as no file
		there, _ := os.Stat(path) // likewise
		if os.SameFile(held, there) {
			return nil
		}
	}
	if err := os.MkdirAll(f.dir, 0o700); err != nil {
		return err
	}
	lock, err := lockFile(path)
	if err != nil {
		return err
	}
	if f.lock != nil {
		f.lock.Close()
	}
	f.lock = lock
	return nil
}

func (f *file) load(now time.Time) (*Store, error) {
	found, info, err := read(f.path())
	db := found.db
	switch {
	case errors.Is(err, fs.ErrNotExist):
		db = newStore(now)
	case errors.Is(err, errDamaged) && !found.whole:
		db = newStore(now)
		err = f.keepCopy(".damaged", "is damaged, so all is counted again from what the gateway still has")
	case errors.Is(err, errDamaged):
		err = f.keepCopy(".damaged", "is damaged, so its later part is counted again from what the gateway still has")
	case found.whole && found.version < formatVersion:
		const anew = "is written anew in format %d, which earlier releases cannot read"
		err = f.keepCopy(fmt.Sprint(".format", found.version), fmt.Sprintf(anew, formatVersion))
	case err == nil:
		f.left = info
		f.checksum = found.checksum
		f.snapshot = found.snapshot
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, io.ErrUnexpectedEOF) { // a crash cuts the last save short
		return nil, err
	}
	db.zone = now.Location()
	return db, nil
}

func (f *file) keepCopy(suffix, what string) error {
	original, err := os.Open(f.path())
	if err != nil {
		return err
	}
	defer original.Close()
	if _, err := durable.Replace(f.path()+suffix, original); err != nil {
		return err
	}
	f.notice(fmt.Sprintf("%s %s; a copy is in %s", f.path(), what, fileName+suffix))
	return nil
}

// read returns what is good of a file, even with an error.
func read(path string) (*reading, fs.FileInfo, error) {
	found := &reading{db: newStore(time.Time{})}
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() { // opening a pipe would never end
		err = fmt.Errorf("%s is not a file: move it away", path)
	}
	if err != nil {
		return found, nil, err
	}
	opened, err := os.Open(path)
	if err != nil {
		return found, nil, err
	}
	defer opened.Close()
	if err := found.read(opened, info.Size()); err != nil {
		return found, info, fmt.Errorf("%s: %w", path, err)
	}
	return found, info, nil
}

func (r *reading) read(content io.ReaderAt, size int64) error {
	in := bufio.NewReader(io.NewSectionReader(content, 0, size))
	defer func() {
		if r.version < formatVersion { // which kept this month and the last
			r.db.state.began = oldestExact(r.db.state.watermark)
		}
	}()
	if start, _ := in.Peek(pageHeader + 4); isFormat1(start) {
		r.version = 1
		return r.readFormat1(content, size)
	}
	err := r.readFrames(in)
	if !r.whole && (err == nil || errors.Is(err, io.ErrUnexpectedEOF)) {
		return errDamaged
	}
	return err
}

// Exists reports whether a folder has a store.
func Exists(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, fileName))
	return dir != "" && err == nil
}

// Read returns the totals in a folder, whether or not a sidecar is using it.
func Read(dir string) (Contents, error) {
	found, _, err := read(filepath.Join(dir, fileName))
	if errors.Is(err, errDamaged) {
		return Contents{}, fmt.Errorf("%w: a sidecar that starts on it counts again from what the gateway still has", err)
	}
	if err != nil && !errors.Is(err, io.ErrUnexpectedEOF) { // which a save that is under way gives too
		return Contents{}, err
	}
	return found.db.Contents(), nil
}

// Save writes what has changed. It first looks whether the file is as it left it. If not, the
// store in memory has all that any earlier version of it has, and so it writes the file anew.
func (s *Store) Save() error {
	saved := s.file
	if saved == nil {
		s.takeChanges()
		return nil
	}
	saved.mu.Lock()
	defer saved.mu.Unlock()
	info, _ := os.Stat(saved.path()) // nil is the same as no file
	untouched := os.SameFile(info, saved.left) && info.Size() == saved.left.Size() && info.ModTime().Equal(saved.left.ModTime())
	if saved.left != nil && !untouched {
		saved.notice(saved.path() + " was changed or removed while the sidecar ran")
		saved.left = nil
	}
	taken, now := s.takeChanges()
	if untouched && !taken.whole && len(taken.log) == 0 {
		return nil
	}
	var err error
	if untouched && !taken.whole && info.Size() < 2*saved.snapshot+maxLogBytes {
		err = saved.append(appendState(taken.log, now))
	} else {
		err = s.rewrite(!untouched)
	}
	if err != nil {
		saved.left = nil
	}
	return err
}

func (s *Store) takeChanges() (changes, state) {
	s.mu.Lock()
	defer s.mu.Unlock()
	taken := s.unsaved
	s.unsaved = changes{}
	return taken, s.state
}

func (f *file) append(records []byte) error {
	opened, err := os.OpenFile(f.path(), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	defer opened.Close()
	frame, checksum := appendFrame(nil, f.checksum, records)
	if _, err := opened.Write(frame); err != nil {
		return err
	}
	if err := opened.Sync(); err != nil {
		return err
	}
	size := f.left.Size() + int64(len(frame))
	f.checksum = checksum
	f.left, err = opened.Stat()
	if err == nil && f.left.Size() != size {
		f.left = nil // somebody else has written too
	}
	return err
}

// rewrite saves a snapshot. touched says that the file is not as the last save left it.
func (s *Store) rewrite(touched bool) error {
	saved := s.file
	if err := saved.takeLock(); err != nil {
		return err
	}
	if touched {
		if err := s.inspect(); err != nil {
			return err
		}
	}
	s.mu.Lock()
	s.unsaved = changes{}
	made := s.snapshotLocked()
	s.mu.Unlock()

	var err error
	saved.checksum = made.checksum
	saved.snapshot = int64(len(made.text))
	saved.left, err = durable.Replace(saved.path(), bytes.NewReader(made.text))
	return err
}

// inspect looks at a file that is about to be overwritten. It keeps a copy of a damaged one, and refuses another store's.
func (s *Store) inspect() error {
	found, _, err := read(s.file.path())
	switch {
	case found.whole && found.db.state.lineage != s.state.lineage: // which never changes, and so needs no lock
		return ErrReplaced
	case errors.Is(err, errDamaged):
		return s.file.keepCopy(".damaged", "is damaged, so it is written again from memory")
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, io.ErrUnexpectedEOF):
		return nil
	}
	return err
}

// Close lets another sidecar use the file. It does not save.
func (s *Store) Close() {
	if s.file != nil {
		_ = s.file.lock.Close() // which only unlocks
	}
}
