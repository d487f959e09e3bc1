package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/procfs"
)

// A result is one round of one load. Times are in microseconds.
type result struct{ rate, p50, p99, cpu float64 }

func quantile(values []float64, q float64) float64 {
	slices.Sort(values)
	return values[int(q*float64(len(values)))]
}

func medianOf(results []result) result {
	var rate, p50, p99, cpu []float64
	for _, r := range results {
		rate, p50, p99, cpu = append(rate, r.rate), append(p50, r.p50), append(p99, r.p99), append(cpu, r.cpu)
	}
	return result{quantile(rate, 0.5), quantile(p50, 0.5), quantile(p99, 0.5), quantile(cpu, 0.5)}
}

// open returns connections that have each made one trip. The caller closes
// them, after an error too.
func (s *server) open(ctx context.Context, l load) (wires []*wire, err error) {
	for frames := l.frames(); len(wires) < l.conns && err == nil; {
		var w *wire
		if w, err = s.dial(ctx); err == nil {
			wires, err = append(wires, w), w.trip(frames, l.expected())
		}
	}
	return wires, err
}

func closeAll(wires []*wire) {
	for _, w := range wires {
		w.Close()
	}
}

// drive keeps the load's trips in flight until the end, and returns how many
// microseconds each took.
func (w *wire) drive(l load, frames []byte, end time.Time) (latencies []float64, err error) {
	err = w.SetDeadline(end.Add(time.Minute))
	begun := make([]time.Time, max(l.window, 1))
	for sent, now := 0, time.Now(); err == nil; {
		switch done := len(latencies); {
		case sent-done < len(begun) && (now.Before(end) || sent == 0):
			begun[sent%len(begun)] = now
			_, err = w.Write(frames)
			sent++
		case done < sent:
			err, now = w.read(l.expected()), time.Now()
			latencies = append(latencies, float64(now.Sub(begun[done%len(begun)]))/1e3)
		default:
			return latencies, nil
		}
	}
	return nil, err
}

func (b *bench) measure(ctx context.Context, s *server, l load) (result, error) {
	wires, err := s.open(ctx, l)
	defer closeAll(wires)
	if err != nil {
		return result{}, err
	}
	frames, latencies, errs := l.frames(), make([][]float64, l.conns), make([]error, l.conns)
	before, err := s.usage()
	reached, start := b.upstream.requests.Load(), time.Now()
	var wg sync.WaitGroup
	for i, w := range wires {
		wg.Go(func() {
			if !l.brief {
				latencies[i], errs[i] = w.drive(l, frames, start.Add(b.duration))
			}
			for begun := start; l.brief && errs[i] == nil && begun.Sub(start) < b.duration; begun = time.Now() {
				errs[i] = s.visit(ctx, frames)
				latencies[i] = append(latencies[i], float64(time.Since(begun))/1e3)
			}
		})
	}
	wg.Wait()
	elapsed := time.Since(start)
	after, afterErr := s.usage()
	if err := errors.Join(append(errs, err, afterErr)...); err != nil {
		return result{}, err
	}

	trips := slices.Concat(latencies...)
	if got, want := b.upstream.requests.Load()-reached, int64(len(trips)*(l.requests-l.refused)); got != want {
		return result{}, fmt.Errorf("%d requests reached the upstream, not %d", got, want)
	}
	messages := float64(len(trips) * l.counted())
	return result{messages / elapsed.Seconds(), quantile(trips, 0.5), quantile(trips, 0.99), (after.cpu - before.cpu) * 1e6 / messages}, nil
}

const idleConnections = 5000

// measureIdle returns the KiB by which each idle connection grows a fresh process.
func (b *bench) measureIdle(ctx context.Context, t target) (float64, error) {
	l := load{conns: idleConnections, requests: 1, size: smallSize}
	s, err := b.start(ctx, t, l)
	if err != nil {
		return 0, err
	}
	defer s.stop()
	before, beforeErr := s.usage()
	wires, err := s.open(ctx, l)
	defer closeAll(wires)
	time.Sleep(2 * time.Second)
	after, afterErr := s.usage()
	return float64(after.rss-before.rss) / 1024 / idleConnections, errors.Join(beforeErr, err, afterErr)
}

type usage struct {
	cpu float64 // seconds, user and system
	rss int     // bytes
}

// usage adds up the server's process and its workers.
func (s *server) usage() (u usage, err error) {
	if s.process == nil {
		return u, nil
	}
	all, err := procfs.AllProcs()
	for _, p := range all {
		if stat, err := p.Stat(); err == nil && (stat.PID == s.process.Cmd.Process.Pid || stat.PPID == s.process.Cmd.Process.Pid) {
			u.cpu, u.rss = u.cpu+stat.CPUTime(), u.rss+stat.ResidentMemory()
		}
	}
	return u, err
}
