package reload

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// The clock is synctest's, so the times here are exact and cost nothing.
func TestAChangeAppliesOnceItHoldsStill(t *testing.T) {
	path := t.TempDir() + "/file"
	synctest.Test(t, func(t *testing.T) {
		applied := make(chan string, 10)
		w := &Watcher{Paths: []string{path}, Apply: func(c [][]byte) error { applied <- string(c[0]); return nil }}
		write := func(content string, then time.Duration) {
			if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
				t.Fatal(err)
			}
			time.Sleep(then)
		}
		go w.Run(t.Context(), nil, func(error) {})
		write("half", interval+settle/2)
		write("half and the rest", 3*time.Second)
		write("half and the rest", 3*time.Second)
		write("more", 3*time.Second)
		if got := []string{
			<-applied,
			<-applied,
		}; !slices.Equal(got, []string{"half and the rest", "more"}) || len(applied) > 0 {
			t.Errorf("applied %q and %d more", got, len(applied))
		}
	})
}

func TestReadFileIsBounded(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/large", make([]byte, MaxBytes+1), 0o600); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{dir: "not a regular file", dir + "/large": "over 16 MiB"} {
		if _, err := ReadFile(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestALossIsToldFromASwap(t *testing.T) {
	path := t.TempDir() + "/file"
	synctest.Test(t, func(t *testing.T) {
		var lost atomic.Bool
		w := &Watcher{
			Paths: []string{path},
			Apply: func([][]byte) error { return os.ErrInvalid },
			Unapplied: func(versions [][]byte) bool {
				lost.Store(lost.Load() || !bytes.Contains(bytes.Join(versions, nil), []byte("key")))
				return false
			},
		}
		write := func(content string, then time.Duration) {
			if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
				t.Fatal(err)
			}
			time.Sleep(then)
		}
		go w.Run(t.Context(), nil, func(error) {})
		for range 5 {
			write("key, and a typo", 3*time.Second)
			write("", time.Second)
		}
		if write("key", time.Second); lost.Load() {
			t.Error("a swap was taken for a loss")
		}
		for i := range 45 { // a file that never holds still
			write(strconv.Itoa(i), 100*time.Millisecond)
		}
		if !lost.Load() {
			t.Error("a loss went unnoticed for 4.5 s")
		}
		time.Sleep(time.Second) // for the last poll to end
	})
}

func save(t *testing.T, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestARenameHoldsHoweverOftenTheFileChanges(t *testing.T) {
	path := t.TempDir() + "/file"
	synctest.Test(t, func(t *testing.T) {
		var inForce atomic.Int64
		w := &Watcher{Paths: []string{path}, Apply: func(c [][]byte) error {
			version, err := strconv.Atoi(string(c[0]))
			inForce.Store(int64(version))
			return err
		}}
		go w.Run(t.Context(), nil, func(error) {})
		const every = 30 * time.Millisecond
		for version := range int64(200) {
			save(t, path+".new", strconv.FormatInt(version, 10))
			if err := os.Rename(path+".new", path); err != nil {
				t.Fatal(err)
			}
			time.Sleep(every)
			if behind := time.Duration(version-inForce.Load()) * every; behind > time.Second {
				t.Fatalf("what is in force is %s old, want a second at most", behind)
			}
		}
		time.Sleep(2 * time.Second) // for the last poll to end
	})
}

func TestAFileThatEndsAsItBeganIsAppliedAgain(t *testing.T) {
	path := t.TempDir() + "/file"
	synctest.Test(t, func(t *testing.T) {
		var revoked atomic.Bool
		w := &Watcher{
			Paths:     []string{path},
			Apply:     func([][]byte) error { revoked.Store(false); return nil },
			Unapplied: func([][]byte) bool { return !revoked.Swap(true) },
		}
		save(t, path, "whole")
		_ = w.Load() // Apply does not fail
		go w.Run(t.Context(), nil, func(error) {})
		for i := range 30 {
			save(t, path, strconv.Itoa(i))
			time.Sleep(110 * time.Millisecond)
		}
		wasRevoked := revoked.Load()
		save(t, path, "whole")
		time.Sleep(2 * time.Second)
		if !wasRevoked || revoked.Load() {
			t.Errorf("keys were revoked meanwhile: %v, and still are: %v; want true and false", wasRevoked, revoked.Load())
		}
	})
}

func TestWithNoDescriptorsAFileIsNotTakenForDeleted(t *testing.T) {
	path := t.TempDir() + "/file"
	save(t, path, "whole")
	var limit syscall.Rlimit
	err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit)
	if err := errors.Join(err, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Max: limit.Max})); err != nil {
		t.Fatal(err)
	}
	var reported error
	lost := false
	w := &Watcher{Paths: []string{path}, Unapplied: func([][]byte) bool { lost = true; return true }}
	w.poll(func(err error) { reported = err })
	if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil || lost || !errors.Is(reported, syscall.EMFILE) {
		t.Errorf("the file counts as lost: %v, with %v and %v; want only a report of the shortage", lost, reported, err)
	}
}
