package reload

import (
	"bytes"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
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
			Unapplied: func(versions [][]byte) {
				lost.Store(lost.Load() || !bytes.Contains(bytes.Join(versions, nil), []byte("key")))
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
