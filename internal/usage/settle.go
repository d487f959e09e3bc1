package usage

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"methodgate/internal/confine/people"
	"methodgate/internal/upstream"
	"methodgate/internal/usage/store"
)

const (
	pollPeriod  = 5 * time.Second // for a session whose run goes on, in case no event tells of its end
	maxFailures = 12              // of one session's readings, in about eight minutes, before it is given up

	// The gateway has one thread, so more readings at once would only hold up its runs. Half of them
	// are kept for people who have a run, and nobody can take many.
	maxReadings    = 8
	maxOwnReadings = 2
)

// A session is the ledger's state for a session that has had a run since it was last read to its end.
type session struct {
	key    string
	person *person

	due      time.Time // for its next reading
	reading  bool
	changes  int  // counts what makes a reading that has begun out of date
	failures int  // of its readings, in a row
	backlog  bool // a gap may have changed it
	active   int  // runs, at its last reading
	runs     []*Run
	model    string // the dearest that its runs have used, which prices an estimate

	// From the feed.
	seen        observedUsage
	streamed    int64   // bytes of the reply that is being written
	unanswered  message // the last, if that is a user's
	titled      bool
	lastStarted string // the id of a run
	stopping    bool
	deferred    []call // replies whose cost only the transcript or the price list can tell
}

// session returns the named one, which is then read within pollPeriod.
func (l *Ledger) session(key string, payer people.Person) *session {
	p := l.person(payer)
	s := p.sessions[key]
	if s == nil {
		s = &session{key: key, person: p, due: time.Now().Add(pollPeriod)}
		p.sessions[key] = s
	}
	return s
}

// readSoon brings a session's next reading forward.
func (l *Ledger) readSoon(s *session, delay time.Duration) {
	s.changes++
	if due := time.Now().Add(delay); due.Before(s.due) {
		s.due = due
	}
	l.wakeReader()
}

func (l *Ledger) wakeReader() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// settleAll lists what has been missed, and reads each session that is due, until ctx ends.
func (l *Ledger) settleAll(ctx context.Context) {
	var asking sync.WaitGroup
	defer asking.Wait()
	for tick := time.Tick(250 * time.Millisecond); ctx.Err() == nil; {
		for _, job := range l.takeJobs() {
			asking.Go(func() { job(ctx) })
		}
		select {
		case <-l.wake:
		case <-tick:
		case <-ctx.Done():
		}
	}
}

// A job asks the gateway something, and takes note of the answer.
type job func(context.Context)

// takeJobs also gives slots to the runs that no longer need to wait. A map is gone through in
// another order each time, so everybody gets their turn.
func (l *Ledger) takeJobs() (jobs []job) {
	defer l.config.Report.Recover("the ledger", func() {}) // it is tried again
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range l.running {
		l.promote(p)
	}
	if l.db == nil || !l.connected {
		return nil
	}
	jobs = slices.Concat(l.stops, l.takeListings())
	l.stops = nil
	for _, p := range l.running {
		jobs = l.takeReadings(jobs, p, maxReadings)
	}
	for _, p := range l.people {
		if l.readings >= maxReadings/2 {
			break
		}
		jobs = l.takeReadings(jobs, p, maxReadings/2)
	}
	return jobs
}

func (l *Ledger) takeReadings(jobs []job, p *person, most int) []job {
	now := time.Now()
	for _, s := range p.sessions {
		if l.readings >= most || p.readings >= maxOwnReadings {
			break
		}
		if !s.reading && !s.due.After(now) {
			jobs = append(jobs, l.beginReading(s))
		}
	}
	return jobs
}

// A reading is one fetch of a session from the gateway, with the session's state when the fetch began.
type reading struct {
	*session
	db         *store.Store
	gap        int
	changes    int
	unanswered message
	deferred   int    // how many of the session's
	taken      []*Run // by the gateway
	ended      []*Run
}

func (l *Ledger) beginReading(s *session) job {
	s.reading = true
	s.due = time.Now().Add(pollPeriod)
	s.person.readings++
	l.readings++
	begun := &reading{session: s, db: l.db, gap: l.gap.number, changes: s.changes, unanswered: s.unanswered}
	begun.deferred = len(s.deferred)
	for _, run := range s.runs {
		if run.taken() {
			begun.taken = append(begun.taken, run)
		}
		if run.ended {
			begun.ended = append(begun.ended, run)
		}
	}
	return func(ctx context.Context) {
		defer l.config.Report.Recover("the ledger", func() {}) // the session is read again
		defer l.endReading(s)
		found, err := l.read(ctx, begun.db, s.key)
		if begun.deferred > 0 || err == nil && found.needsPriceList(begun.db) {
			l.refreshPriceList(ctx)
		}
		if ctx.Err() == nil {
			l.settle(begun, found, err)
		}
	}
}

func (l *Ledger) endReading(s *session) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.reading = false
	s.person.readings--
	l.readings--
	l.wakeReader()
}

// settle counts what a reading has found, and ends the runs that are over.
//
// A run is over if the feed reported its end before the reading began. It is also over if the gateway
// had taken it by then, and now says that the session has none. So a person gets a run's slot
// back only once it has been counted.
func (l *Ledger) settle(begun *reading, found transcript, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := begun.session
	if l.db != begun.db || !l.connected { // and a catch-up follows
		return
	}
	if err != nil && s.retry(err) {
		l.config.Report.Advise(time.Minute, slog.LevelWarn, "cannot read a session to count what it has cost", slog.Any("error", err))
		return
	}
	l.noteModels(s, found.model)
	if err != nil {
		l.giveUp(s, cmp.Or(s.model, found.model), err)
		found.active = 0
	} else {
		l.skew = found.clock.Sub(l.config.Clock())
		l.countFound(begun, found)
	}
	for _, made := range s.deferred[:begun.deferred] { // which count here only if the transcript has lost them
		l.count(s.person, made, 0)
	}
	s.deferred = s.deferred[begun.deferred:]
	s.failures = 0
	s.active = found.active
	over := begun.ended
	if found.active == 0 {
		over = append(over, begun.taken...)
	}
	l.countTitles(s, over, found.sessionStatus)
	s.runs = slices.DeleteFunc(s.runs, func(run *Run) bool { return slices.Contains(over, run) })
	if begun.gap == l.gap.number {
		l.setBacklog(s, false)
	}
	if found.active == 0 && begun.changes == s.changes && len(s.runs) == 0 {
		if err == nil {
			l.note(found.version)
		}
		delete(s.person.sessions, s.key)
	}
	l.promote(s.person)
	if l.config.OnIdle != nil && s.person.slotsTaken() == 0 {
		l.config.OnIdle(s.person.id)
	}
}

// noteModels takes the session's own model. A transcript does not say which run was cut off,
// so the dearest counts: a cheap request must not lower the price of another.
func (l *Ledger) noteModels(s *session, own string) {
	for _, run := range s.runs {
		if run.model != "" || run.taken() { // before that, it may yet name one
			s.model = l.dearer(s.model, cmp.Or(run.model, own))
		}
	}
}

func (l *Ledger) countFound(begun *reading, found transcript) {
	s := begun.session
	found.model = cmp.Or(s.model, found.model)
	seen := s.seen
	seen.reply = max(seen.reply, s.streamed/bytesPerToken)
	if len(found.messages) == 0 && found.active == 0 && begun.unanswered.role != "" { // deleted, right after an abort
		found.messages = []message{begun.unanswered}
		found.failedAt = begun.unanswered.at
	}
	l.countAll(s, found, seen)
}

// countTitles charges the titles that the runs have asked for. The gateway reports one only if it
// stores it, and may do so for a run that went through another replica.
func (l *Ledger) countTitles(s *session, over []*Run, found sessionStatus) {
	title := call{id: "title " + s.key + found.sessionID, at: found.clock, model: found.model, estimated: Title}
	for _, run := range s.runs {
		if run.title > 0 && !run.refused && slices.Contains(over, run) {
			asked := title.with(run.title, 0)
			asked.id = rand.Text()
			l.count(s.person, asked, 0)
			l.note(dedupKeyOf(title.id))
		}
	}
	awaited := func(run *Run) bool { return run.title > 0 && !slices.Contains(over, run) }
	if s.titled && !slices.ContainsFunc(s.runs, awaited) {
		s.titled = false
		l.count(s.person, title.with(titleTokens, 0), 0)
	}
}

// retry reports whether another reading may succeed after err, and plans it.
func (s *session) retry(err error) bool {
	s.failures++
	s.due = time.Now().Add(min(time.Second<<min(s.failures-1, 6), time.Minute))
	why, refused := errors.AsType[*upstream.Rejection](err)
	if refused && why.AboutSecret() { // which is nothing of this session's
		s.failures = min(s.failures, 2)
		return true
	}
	return s.failures < maxFailures && (!refused || !why.Final())
}

var errTooLong = errors.New("it has more new messages than the gateway gives")

// giveUp charges one call for what cannot be read, once in two days. The next catch-up tries again.
func (l *Ledger) giveUp(s *session, model string, why error) {
	const message = "a session cannot be read, so it is charged an estimate, and may have cost more"
	l.config.Report.Advise(time.Minute, slog.LevelError, message, slog.String("person", s.person.id.String()), slog.Any("error", why))
	made := call{id: "unreadable " + s.key, at: l.config.Clock(), model: model, estimated: Unreadable}
	l.count(s.person, made.with(systemPromptTokens+s.seen.prompt, leastReplyTokens), 0)
}

// endRun takes note of a run's end.
func (s *session) endRun(id string) {
	s.seen.reply = max(s.seen.reply, s.streamed/bytesPerToken)
	s.streamed = 0
	for _, run := range s.runs {
		run.ended = run.ended || id != "" && run.id == id
	}
}

// steer makes a run that has only added its message to another end with that one.
func (s *session) steer(received message) {
	for _, run := range s.runs {
		if received.steers != "" && run.id == received.runID {
			run.id = received.steers
		}
	}
}
