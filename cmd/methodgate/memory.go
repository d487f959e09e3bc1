package main

import (
	"context"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// tuneCollector sets what the environment leaves open. The caller keeps the ballast alive. It must come before
// the policy is read: memory that has been used once is cleared for the ballast, and so becomes resident.
func tuneCollector(environ map[string]string) (ballast []byte) {
	// Near a container's limit, the collector works harder before the kernel kills. The
	// library leaves a GOMEMLIMIT alone, and with no cgroup there is none to set.
	_, _ = memlimit.Set(memlimit.WithRatio(0.7), memlimit.WithProvider(memlimit.FromCgroup))
	if environ["GOGC"] != "" {
		return nil
	}
	// By default the heap may double, with all the memory for messages in it.
	debug.SetGCPercent(50)
	// A small heap would then be collected every few dozen handshakes, at a sixth of their
	// CPU. The ballast counts as heap, but is never touched and so takes no memory.
	// It counts against a memory limit too, and under a small one would do more harm than good.
	const size = 16 << 20
	if limit := debug.SetMemoryLimit(-1); limit < 8*size {
		return nil
	}
	return make([]byte, size)
}

// releaseAfterBursts returns a burst's garbage to the system once the burst is over.
// The relay makes none, so no collection might come for minutes.
func releaseAfterBursts(ctx context.Context) {
	const burst, quiet = 4 << 20, 256 << 10 // bytes allocated: since the last release, and in one tick
	allocated := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	var atRelease, atTick uint64
	for tick := time.Tick(500 * time.Millisecond); ctx.Err() == nil; <-tick {
		metrics.Read(allocated)
		now := allocated[0].Value.Uint64()
		if now-atRelease > burst && now-atTick < quiet {
			debug.FreeOSMemory()
			atRelease = now
		}
		atTick = now
	}
}
