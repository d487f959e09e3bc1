// Bench compares the built binary with nginx, HAProxy, Caddy and no proxy at
// all, on loopback, and prints Markdown tables. It needs Linux. Run it with
// make bench; docs/performance.md describes the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"regexp"
	"slices"
	"syscall"
	"time"

	"methodgate/authz"
	"methodgate/internal/testrig/launch"
)

// A bench is what all loads share.
type bench struct {
	rounds   int
	duration time.Duration
	targets  []target
	dir      string
	binary   string
	upstream *upstream
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run() (err error) {
	var state bench
	onlyLoads := regexp.MustCompile("")
	onlyTargets := regexp.MustCompile("")
	flag.IntVar(&state.rounds, "rounds", 21, "rounds of each load")
	flag.DurationVar(&state.duration, "duration", 500*time.Millisecond, "of one round")
	flag.TextVar(onlyLoads, "loads", onlyLoads, "run only the loads that match")
	flag.TextVar(onlyTargets, "targets", onlyTargets, "run only the targets that match")
	var others []target
	flag.Func("against", "the path of another methodgate binary, to run as one more target", func(path string) error {
		others = append(others, sidecar(path, path, authz.Auto))
		return nil
	})
	flag.Parse()
	if state.rounds < 1 || state.duration <= 0 {
		return errors.New("-rounds and -duration must be positive")
	}

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	state.dir, err = os.MkdirTemp("", "methodgate-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(state.dir)
	state.binary, err = launch.Build(ctx, state.dir)
	if err != nil {
		return err
	}
	state.upstream, err = listen(ctx)
	if err != nil {
		return err
	}
	defer state.upstream.Close()
	state.targets = append([]target{direct(), nginx(), haproxy(), caddy(), sidecar("methodgate", state.binary, authz.Auto)}, others...)
	state.targets = slices.DeleteFunc(state.targets, func(t target) bool { return !onlyTargets.MatchString(t.name) })

	fmt.Println("| Load | Target | Messages/s | × fastest peer | p50 µs | p99 µs | CPU µs/message |\n|---|---|--:|--:|--:|--:|--:|")
	for _, l := range loads() {
		if onlyLoads.MatchString(l.name) {
			if err := state.compare(ctx, l); err != nil {
				return fmt.Errorf("%s: %w", l.name, err)
			}
		}
	}
	if onlyLoads.MatchString("idle") {
		return state.compareIdle(ctx)
	}
	return nil
}

// compare runs one load through every target, in rounds that each start with
// another, and prints the medians.
func (b *bench) compare(ctx context.Context, work load) error {
	var servers []*server
	for _, t := range b.targets {
		if work.needsSidecar() && !t.sidecar {
			continue
		}
		s, err := b.start(ctx, t, work)
		if err != nil {
			return err
		}
		defer s.stop()
		servers = append(servers, s)
	}
	results := make([][]result, len(servers))
	for round := range b.rounds {
		for n := range servers {
			i := (round + n) % len(servers)
			r, err := b.measure(ctx, servers[i], work)
			if err != nil {
				return fmt.Errorf("%s: %w", servers[i].name, err)
			}
			results[i] = append(results[i], r)
		}
	}

	fastest := 0.0
	medians := make([]result, len(servers))
	for i, s := range servers {
		medians[i] = medianOf(results[i])
		if s.peer {
			fastest = max(fastest, medians[i].rate)
		}
	}
	name := work.name
	for i, measured := range medians {
		ratio := ""
		cpu := ""
		if fastest > 0 {
			ratio = fmt.Sprintf("%.2f", measured.rate/fastest)
		}
		if servers[i].process != nil {
			cpu = fmt.Sprintf("%.2f", measured.cpu)
		}
		fmt.Printf("| %s | %s | %.0f | %s | %.0f | %.0f | %s |\n", name, servers[i].name, measured.rate, ratio, measured.p50,
			measured.p99, cpu)
		name = ""
	}
	return nil
}

func (b *bench) compareIdle(ctx context.Context) error {
	const rounds = 3
	fmt.Printf("\n| Target | KiB of RSS for each of %d idle connections |\n|---|--:|\n", idleConnections)
	for _, target := range b.targets {
		if !target.peer && !target.sidecar {
			continue
		}
		var sizes []float64
		for range rounds {
			size, err := b.measureIdle(ctx, target)
			if err != nil {
				return fmt.Errorf("idle: %s: %w", target.name, err)
			}
			sizes = append(sizes, size)
		}
		fmt.Printf("| %s | %.1f |\n", target.name, quantile(sizes, 0.5))
	}
	return nil
}
