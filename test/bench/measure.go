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
		rate = append(rate, r.rate)
		p50 = append(p50, r.p50)
		p99 = append(p99, r.p99)
		cpu = append(cpu, r.cpu)
	}
	return result{rate: quantile(rate, 0.5), p50: quantile(p50, 0.5), p99: quantile(p99, 0.5), cpu: quantile(cpu, 0.5)}
}

// open returns connections that have each made one trip. The caller closes
// them, after an error too.
func (s *server) open(ctx context.Context, l load) (wires []*wire, err error) {
	for frames := l.frames(); len(wires) < l.conns && err == nil; {
		var w *wire
		w, err = s.dial(ctx)
		if err == nil {
			wires = append(wires, w)
			err = w.trip(frames, l.expected())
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
func (w *wire) drive(work load, frames []byte, end time.Time) (latencies []float64, err error) {
	err = w.SetDeadline(end.Add(time.Minute))
	begun := make([]time.Time, max(work.window, 1))
	for sent, now := 0, time.Now(); err == nil; {
		done := len(latencies)
		switch {
		case sent-done < len(begun) && (now.Before(end) || sent == 0):
			begun[sent%len(begun)] = now
			_, err = w.Write(frames)
			sent++
		case done < sent:
			err = w.read(work.expected())
			now = time.Now()
			latencies = append(latencies, float64(now.Sub(begun[done%len(begun)]))/1e3)
		default:
			return latencies, nil
		}
	}
	return nil, err
}

func (b *bench) measure(ctx context.Context, target *server, work load) (result, error) {
	wires, err := target.open(ctx, work)
	defer closeAll(wires)
	if err != nil {
		return result{}, err
	}
	frames := work.frames()
	latencies := make([][]float64, work.conns)
	errs := make([]error, work.conns)
	before, err := target.usage()
	reached := b.upstream.requests.Load()
	start := time.Now()
	var wg sync.WaitGroup
	for i, w := range wires {
		wg.Go(func() {
			if !work.brief {
				latencies[i], errs[i] = w.drive(work, frames, start.Add(b.duration))
			}
			for begun := start; work.brief && errs[i] == nil && begun.Sub(start) < b.duration; begun = time.Now() {
				errs[i] = target.visit(ctx, frames)
				latencies[i] = append(latencies[i], float64(time.Since(begun))/1e3)
			}
		})
	}
	wg.Wait()
	elapsed := time.Since(start)
	after, afterErr := target.usage()
	if err := errors.Join(append(errs, err, afterErr)...); err != nil {
		return result{}, err
	}

	trips := slices.Concat(latencies...)
	got := b.upstream.requests.Load() - reached
	want := int64(len(trips) * (work.requests - work.refused))
	if got != want {
		return result{}, fmt.Errorf("%d requests reached the upstream, not %d", got, want)
	}
	messages := float64(len(trips) * work.counted())
	return result{
		rate: messages / elapsed.Seconds(),
		p50:  quantile(trips, 0.5),
		p99:  quantile(trips, 0.99),
		cpu:  (after.cpu - before.cpu) * 1e6 / messages,
	}, nil
}

const idleConnections = 5000

// measureIdle returns the KiB by which each idle connection grows a fresh process.
func (b *bench) measureIdle(ctx context.Context, t target) (float64, error) {
	l := load{conns: idleConnections, requests: 1, size: smallSize}
	server, err := b.start(ctx, t, l)
	if err != nil {
		return 0, err
	}
	defer server.stop()
	before, beforeErr := server.usage()
	wires, err := server.open(ctx, l)
	defer closeAll(wires)
	time.Sleep(2 * time.Second)
	after, afterErr := server.usage()
	return float64(after.rss-before.rss) / 1024 / idleConnections, errors.Join(beforeErr, err, afterErr)
}

type usage struct {
	cpu float64 // seconds, user and system
	rss int     // bytes
}

// usage adds up the server's process and its workers.
func (s *server) usage() (used usage, err error) {
	if s.process == nil {
		return used, nil
	}
	all, err := procfs.AllProcs()
	for _, p := range all {
		if stat, err := p.Stat(); err == nil &&
			(stat.PID == s.process.Cmd.Process.Pid || stat.PPID == s.process.Cmd.Process.Pid) {
			used.cpu += stat.CPUTime()
			used.rss += stat.ResidentMemory()
		}
	}
	return used, err
}
