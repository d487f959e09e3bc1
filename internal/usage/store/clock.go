package store

import "time"

// This file has all that a store makes of clocks. Ours and the gateway's may be wrong, and may step either way.
//
// A call is charged at the time that the clock shows, and a budget counts all that was charged since its
// period began, the future included. So a clock that goes back lifts no budget, and a charge in the future
// burdens only its own account. Once the clock has been behind for an hour, such charges move to the present.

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
func (s *Store) Now(clock time.Time) time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.now(clock)
}

func (s *Store) now(clock time.Time) time.Time {
	if clock.Before(s.state.watermark) {
		return later(s.state.latest, s.state.watermark).In(clock.Location())
	}
	return clock
}

// When returns the time at which to charge a call of the given age, which the gateway's clock tells.
//
// A call that is new to the store was made after the store was last complete.
func (s *Store) When(clock time.Time, age time.Duration) time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.now(clock)
	return later(now.Add(-max(age, 0)), earlier(s.state.complete, now))
}

// Wants reports whether something that the gateway has stamped so is recent enough to be new to the store.
// That is for what nothing else tells: a session, or a transcript of which no part is known to have been read.
func (s *Store) Wants(stamped, gatewaysClock time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	since := s.state.watermark
	if s.state.complete.IsZero() {
		since = oldestExact(since)
	}
	since = earlier(since, gatewaysClock.Add(-margin/4)) // for a clock that is before the watermark
	return !stamped.Before(later(since, s.state.imported))
}

// Complete notes that nothing is missing.
func (s *Store) Complete(clock time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.state.complete.IsZero() {
		s.unsaved.whole = true
	}
	s.state.complete = clock
}

// Advance raises the watermark toward the earlier clock, and forgets what is before it. ran is the
// time since the last call, by a clock that cannot step. The watermark rises at most twice as fast as
// that, so that clocks which are ahead for a while make the store forget nothing that matters.
//
// It must be called only while nothing is missing. So a store that has too many deduplication keys
// can drop them all, and take everything until now for counted.
func (s *Store) Advance(clock, gatewaysClock time.Time, ran time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before := s.state.watermark
	s.state.watermark = later(before, earlier(earlier(clock, gatewaysClock).Add(-margin), before.Add(2*ran)))
	if len(s.dedupKeys) > maxDedupKeys {
		s.dedupKeys = map[DedupKey]int32{}
		s.state.imported = earlier(clock, gatewaysClock)
		s.unsaved.whole = true
	}
	if dayOf(s.state.watermark) != dayOf(before) {
		s.forget()
	}
}

// CheckClock reports whether it has come to believe a clock that is behind the last charge, or behind the
// watermark. That takes an hour, since the clock may be the one that is wrong. ran is as for [Store.Advance].
func (s *Store) CheckClock(clock time.Time, ran time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if quarterOf(clock) >= quarterOf(later(s.state.latest, s.state.watermark)) {
		s.doubted = 0
		return false
	}
	s.doubted += ran
	if s.doubted < time.Hour {
		return false
	}
	s.doubted = 0
	s.state.watermark = earlier(s.state.watermark, clock.Add(-margin))
	s.state.imported = earlier(s.state.imported, clock)
	s.state.latest = clock
	s.trim(horizon{newest: quarterOf(clock)})
	return true
}
