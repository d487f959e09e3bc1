package reload

import (
	"os"
	"slices"
	"strings"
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
		if got := []string{<-applied, <-applied}; !slices.Equal(got, []string{"half and the rest", "more"}) || len(applied) > 0 {
			t.Errorf("applied %q and %d more", got, len(applied))
		}
	})
}

func TestReadFileIsBounded(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/large", make([]byte, maxBytes+1), 0o600); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{dir: "not a regular file", dir + "/large": "over 16 MiB"} {
		if _, err := ReadFile(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", path, err)
		}
	}
}
