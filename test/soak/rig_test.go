//go:build linux

// Package soak runs the built binary through faults and overload, on loopback.
// The tests are short unless given -full, as make soak does.
package soak

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"methodgate/internal/testrig/launch"
)

var (
	full = flag.Bool("full", false, "run at full size")
	seed = flag.Uint64("seed", 1, "of the random traffic")
)

const (
	memoryCap  = 256 << 20
	maxPeakMiB = 200
	// tooLong only stops a broken run from hanging; nothing is timed against it.
	tooLong = 3 * time.Minute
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
	for deadline := time.Now().Add(tooLong); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatal("gave up waiting for", what)
		}
	}
}

// A rig is a sidecar and its gateway.
type rig struct {
	remembered int // bytes of heap that the sidecar is meant to keep

	*launch.Sidecar
	tb      testing.TB
	gateway *gateway
	policy  string
	atRest  launch.Metrics
	binary  string
	keys    map[string]string // by name; nil without keys and TLS
}

func build(tb testing.TB) string { return must(launch.Build(tb.Context(), tb.TempDir())) }

// newRig runs with keys and TLS if secure.
func newRig(tb testing.TB, binary string, secure bool) *rig {
	return newRigWith(tb, binary, nil, func(r *rig) []string {
		if !secure {
			return nil
		}
		r.keys = map[string]string{
			"plain":    r.key("add plain --scopes operator.admin"),
			"filtered": r.key("add filtered --scopes operator.admin --events chat"),
			"bound":    r.key("add bound --scopes operator.write --agent shop"),
			"good":     r.key("add good --scopes operator.admin"),
		}
		certificate := tb.TempDir() + "/tls.pem"
		must(launch.WriteCertificate(certificate))
		return []string{"METHODGATE_PROFILE=auto", "METHODGATE_UPSTREAM_TOKEN=" + gatewayToken, "METHODGATE_TLS_CERT_FILE=" + certificate,
			"METHODGATE_TLS_KEY_FILE=" + certificate}
	})
}

// newRigWith takes another handler for the gateway, or nil, and what makes keys and more settings.
func newRigWith(tb testing.TB, binary string, handler http.Handler, prepare func(*rig) []string) *rig {
	r := &rig{tb: tb, binary: binary, gateway: newGateway(tb, handler), policy: tb.TempDir() + "/policy.yaml"}
	r.writePolicy("deny: [config.*]\n")
	env := append(prepare(r), "METHODGATE_UPSTREAM="+r.gateway.addr, "METHODGATE_POLICY_FILE="+r.policy)
	group, args := r.capMemory(), []string{binary}
	if group != "" {
		args = []string{"/bin/sh", "-ec", `echo $$ > "$1"/cgroup.procs; exec "$0"`, binary, group}
	} else {
		env = append(env, fmt.Sprint("GOMEMLIMIT=", memoryCap*7/10)) // as it would take from a cgroup
	}
	r.Sidecar = must(launch.Start(exec.CommandContext(context.WithoutCancel(tb.Context()), args[0], args[1:]...), env...))
	tb.Cleanup(func() {
		if status := r.Stop(); status != 0 || tb.Failed() {
			log := r.Stderr.String()
			tb.Errorf("exit status %d\n%s", status, log[max(0, len(log)-2000):])
		}
		if group != "" {
			must(group, os.Remove(group))
		}
	})
	r.atRest = r.metrics()
	return r
}

// capMemory makes a memory cgroup below the test's own, where the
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
		group := filepath.Join(root, own.Path, fmt.Sprint("methodgate-soak-", os.Getpid()))
		if _, err := os.Stat(filepath.Join(root, own.Path, limit)); err != nil || os.Mkdir(group, 0o700) != nil {
			continue
		}
		if os.WriteFile(group+"/"+limit, []byte(strconv.Itoa(memoryCap)), 0) == nil {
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

func (r *rig) key(args string) string {
	cmd := exec.CommandContext(r.tb.Context(), r.binary, append([]string{"key"}, strings.Fields(args+" --file "+r.policy)...)...)
	return strings.TrimSpace(string(must(cmd.Output())))
}

// reload returns once the file is in force.
func (r *rig) reload() {
	// The first may have read the file before it changed.
	for range 2 {
		before := strings.Count(r.Stderr.String(), `"reloaded","file":"policy"`)
		must(0, r.Cmd.Process.Signal(syscall.SIGHUP))
		eventually(r.tb, "a reload", func() bool { return strings.Count(r.Stderr.String(), `"reloaded","file":"policy"`) > before })
	}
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
		{"go_goroutines", 0}, {"process_open_fds", 0}, {"go_memstats_heap_alloc_bytes", float64(1<<20 + clients*3*512 + r.remembered)},
	} {
		var now float64
		eventually(r.tb, m.name+" to come back down", func() bool {
			now = r.metrics().Sum(m.name)
			return now <= r.atRest.Sum(m.name)+m.slack
		})
		summary += fmt.Sprintf("%s %.0f → %.0f, ", m.name, r.atRest.Sum(m.name), now)
	}
	peak := r.peakMiB()
	if r.tb.Logf("%speak RSS %.0f MiB", summary, peak); peak >= maxPeakMiB {
		r.tb.Error("the peak is too near the cap")
	}
}

const gatewayToken = "a-long-enough-gateway-token"
