//go:build linux

// Package soak runs the built binary through faults and overload, on loopback.
// The tests are short unless given -full, as make soak does.
package soak

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"methodgate/internal/launch"
)

var (
	full = flag.Bool("full", false, "run at full size")
	seed = flag.Uint64("seed", 1, "of the random traffic")
)

const (
	memoryCap = 256 << 20
	// patience only stops a broken run from hanging; nothing is timed against it.
	patience = 3 * time.Minute
)

func sized(short, long int) int {
	if *full {
		return long
	}
	return short
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func eventually(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatal("gave up waiting for", what)
		}
	}
}

// A rig is a sidecar and its gateway.
type rig struct {
	*launch.Sidecar
	tb      testing.TB
	gateway *gateway
	policy  string
	atRest  launch.Metrics
}

func build(tb testing.TB) string { return must(launch.Build(tb.Context(), tb.TempDir())) }

func newRig(tb testing.TB, binary string, env ...string) *rig {
	r := &rig{tb: tb, gateway: newGateway(tb), policy: tb.TempDir() + "/policy.yaml"}
	r.writePolicy("{}")
	r.Sidecar = must(launch.Start(exec.CommandContext(context.WithoutCancel(tb.Context()), binary),
		append(env, "METHODGATE_UPSTREAM="+r.gateway.addr, "METHODGATE_POLICY_FILE="+r.policy)...))
	group := r.capMemory()
	tb.Cleanup(func() {
		if status := r.Stop(); status != 0 || tb.Failed() {
			tb.Errorf("exit status %d\n%.5000s", status, &r.Stderr)
		}
		if group != "" {
			must(group, os.Remove(group))
		}
	})
	r.atRest = r.metrics()
	return r
}

// capMemory puts the sidecar in a memory cgroup below the test's own, where the
// system allows that, and returns it. The peak is checked either way.
func (r *rig) capMemory() string {
	if !*full {
		return ""
	}
	for _, own := range must(must(procfs.Self()).Cgroups()) {
		root, limit := "/sys/fs/cgroup", "memory.max"
		if len(own.Controllers) == 1 && own.Controllers[0] == "memory" {
			root, limit = "/sys/fs/cgroup/memory", "memory.limit_in_bytes"
		} else if own.HierarchyID != 0 {
			continue
		}
		group := filepath.Join(root, own.Path, fmt.Sprint("methodgate-soak-", r.Cmd.Process.Pid))
		if _, err := os.Stat(filepath.Join(root, own.Path, limit)); err != nil || os.Mkdir(group, 0o700) != nil {
			continue
		}
		if os.WriteFile(group+"/"+limit, []byte(strconv.Itoa(memoryCap)), 0) == nil &&
			os.WriteFile(group+"/cgroup.procs", []byte(strconv.Itoa(r.Cmd.Process.Pid)), 0) == nil {
			return group
		}
		must(group, os.Remove(group))
	}
	r.tb.Log("no memory cgroup could be made, so the cap is checked but not enforced")
	return ""
}

func (r *rig) writePolicy(text string) {
	must(text, os.WriteFile(r.policy+".new", []byte(text), 0o600))
	must(text, os.Rename(r.policy+".new", r.policy))
}

func (r *rig) reload(text string) {
	r.writePolicy(text)
	must(text, r.Cmd.Process.Signal(syscall.SIGHUP))
}

func (r *rig) metrics() launch.Metrics { return must(r.Scrape(r.tb.Context())) }

func (r *rig) process() procfs.Proc { return must(procfs.NewProc(r.Cmd.Process.Pid)) }

func (r *rig) peakMiB() float64 { return float64(must(r.process().NewStatus()).VmHWM) / (1 << 20) }

// expectRest waits until the sidecar holds what it did at the start. The
// garbage of the scrapes is what makes it collect. The heap gets a mebibyte for
// that garbage, and room for what the runtime never frees: half a kibibyte for
// each goroutine at the peak, of which a client has up to three.
func (r *rig) expectRest(clients int) {
	r.tb.Helper()
	var summary string
	for _, m := range []struct {
		name  string
		slack float64
	}{
		{"methodgate_open_connections", 0}, {"methodgate_buffered_bytes", 0},
		{"go_goroutines", 0}, {"process_open_fds", 0}, {"go_memstats_heap_alloc_bytes", float64(1<<20 + clients*3*512)},
	} {
		var now float64
		eventually(r.tb, m.name+" to come back down", func() bool {
			now = r.metrics().Sum(m.name)
			return now <= r.atRest.Sum(m.name)+m.slack
		})
		summary += fmt.Sprintf("%s %.0f → %.0f, ", m.name, r.atRest.Sum(m.name), now)
	}
	peak := r.peakMiB()
	if r.tb.Logf("%speak RSS %.0f MiB", summary, peak); peak >= memoryCap>>20 {
		r.tb.Error("the peak is over the cap")
	}
}
