package store

import "time"

// This file has all that a store makes of clocks. Either may be wrong, and may step either way.

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func dayOf(t time.Time) int32 { return int32(min(max(t.Unix(), 0)/int64(day/time.Second), 1<<30)) }

// Now returns the time whose periods count. That is the clock's, unless it is before the watermark, and so cannot be right.
func (b *Store) Now(clock time.Time) time.Time {
	b.mu.Lock()
	defer b.mu.Unlock()
	if clock.Before(b.state.watermark) {
		return later(b.state.latest, b.state.watermark).In(clock.Location())
	}
	return clock
}

// When returns the time at which to charge a call of the given age, which the gateway's clock tells.
//
// A clock that has stepped back may step forward again, so the present is never before the last
// charge. And a call that is new to the store was made after the store was last complete.
func (b *Store) When(clock time.Time, age time.Duration) time.Time {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := later(later(clock, b.state.latest), b.state.watermark)
	return later(now.Add(-max(age, 0)), earlier(b.state.complete, now))
}

// Wants reports whether something that the gateway has stamped so is recent enough to be new to the store.
// That is for what nothing else tells: a session, or a transcript of which no part is known to have been read.
func (b *Store) Wants(stamped, gatewaysClock time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	since := b.state.watermark
	if b.state.complete.IsZero() {
		since = oldestKept(since)
	}
	since = earlier(since, gatewaysClock.Add(-margin/4)) // for a clock that is before the watermark
	return !stamped.Before(later(since, b.state.imported))
}

// Complete notes that nothing is missing.
func (b *Store) Complete(clock time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.state.complete.IsZero() {
		b.unsaved.whole = true
	}
	b.state.complete = clock
}

// Advance raises the watermark toward the earlier clock, and forgets what is before it. ran is the
// time since the last call, by a clock that cannot step. The watermark rises at most twice as fast as
// that, so that clocks which are ahead for a while make the store forget nothing that matters.
func (b *Store) Advance(clock, gatewaysClock time.Time, ran time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	before := b.state.watermark
	b.state.watermark = later(before, earlier(earlier(clock, gatewaysClock).Add(-margin), before.Add(2*ran)))
	if len(b.dedupKeys) > maxDedupKeys {
		b.state.watermark = before.Add(day)
	}
	if dayOf(b.state.watermark) != dayOf(before) {
		b.forget()
	}
}

// CheckClock reports whether the clock was far ahead, and has been put right. What was charged to
// the future then moves to the present, or it would count against every period until then.
//
// A clock that is before the watermark is taken for wrong. But the store may have been made while the
// clock was ahead, so one that stays there for an hour is believed. ran is as for [Store.Advance].
func (b *Store) CheckClock(clock time.Time, ran time.Duration) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if clock.Before(b.state.watermark) {
		b.doubted += ran
		if b.doubted < time.Hour {
			return false
		}
		b.state.watermark = clock.Add(-margin)
		b.state.imported = earlier(b.state.imported, clock)
	} else if b.state.latest.Sub(clock) <= margin {
		b.doubted = 0
		return false
	}
	b.state.latest = clock
	b.trim(0, quarterOf(clock))
	return true
}
