package usage

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"methodgate/internal/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
)

const (
	pollPeriod  = 5 * time.Second // for a session whose run goes on, in case no event tells of its end
	maxReadings = 4               // at once
	maxRefusals = 30              // of one session's readings, before it is given up
)

// A session is one that has had a run since it was last read to its end.
type session struct {
	key    string
	person people.Person
	opened time.Time

	due        time.Time // for its next reading
	reading    bool
	changes    int     // counts what makes a reading that has begun out of date
	refusals   int     // of its readings, by the gateway
	backlog    bool    // it counts in the ledger's
	unanswered message // the last that the feed told of, if that is a user's
	runs       []*Run
}

// session returns the named one, which is then read within pollPeriod. The caller holds l.mu.
func (l *Ledger) session(key string, person people.Person) *session {
	s := l.sessions[key]
	if s == nil {
		s = &session{key: key, person: person, opened: time.Now(), due: time.Now().Add(pollPeriod)}
		l.sessions[key] = s
	}
	return s
}

// readSoon brings a session's next reading forward. The caller holds l.mu.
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
	var readings sync.WaitGroup
	defer readings.Wait()
	places := make(chan struct{}, maxReadings)
	for tick := time.Tick(500 * time.Millisecond); ctx.Err() == nil; {
		l.catchUp(ctx)
		for _, s := range l.takeDue() {
			places <- struct{}{}
			readings.Go(func() {
				defer func() { <-places }()
				defer l.config.Report.Recover("the ledger", func() { l.abandon(s) })
				l.settle(ctx, s)
			})
		}
		select {
		case <-l.wake:
		case <-tick:
		case <-ctx.Done():
		}
	}
}

// abandon follows a reading that has panicked. The session is read again.
func (l *Ledger) abandon(s *session) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.reading = false
}

func (l *Ledger) takeDue() (due []*session) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	for _, s := range l.sessions {
		if l.listens && !s.reading && !s.due.After(now) {
			s.reading = true
			due = append(due, s)
		}
	}
	return due
}

// settle reads one session, counts what it finds, and ends the runs that are over.
//
// A run is over if the gateway had taken it before the reading began, and then says that
// the session has none. So a person gets a run's place back only once it has been counted.
func (l *Ledger) settle(ctx context.Context, s *session) {
	l.mu.Lock()
	s.due = time.Now().Add(pollPeriod)
	changes := s.changes
	unanswered := s.unanswered
	taken := slices.DeleteFunc(slices.Clone(s.runs), func(run *Run) bool { return !run.taken() })
	since := l.book.Watermark()
	l.mu.Unlock()

	state, messages, err := l.read(ctx, s.key, since)
	found := charges(messages, state)
	if err == nil && len(messages) == 0 && !state.active && unanswered.role != "" { // deleted, right after an abort
		found = append(found, unanswered.cutOff(systemPromptTokens+unanswered.size+lostReplyTokens))
	}
	if err != nil && ctx.Err() == nil {
		l.config.Report.Advise(time.Minute, slog.LevelWarn, "cannot read a session to count its tokens", slog.Any("error", err))
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.wakeReader()
	s.reading = false
	if refusalOf(err) != nil {
		s.refusals++
	}
	if err != nil && s.worthRetrying(err) {
		s.due = time.Now().Add(time.Second)
		return
	}
	for _, call := range found {
		l.charge(s.person, call)
	}
	if s.backlog {
		s.backlog = false
		l.backlog--
	}
	if !state.active {
		for _, run := range taken {
			l.release(run)
		}
		if changes == s.changes && len(s.runs) == 0 {
			delete(l.sessions, s.key)
		}
	}
	l.notify()
}

// worthRetrying reports whether another reading may succeed after err. One session that
// the gateway keeps refusing, such as that of an agent which is gone, must not stop all runs.
func (s *session) worthRetrying(err error) bool {
	why := refusalOf(err)
	if why == nil {
		return true
	}
	return !why.Final() && s.refusals < maxRefusals
}

// refusalOf returns the gateway's refusal of the reading itself, or nil for any other error.
func refusalOf(err error) *upstream.Rejection {
	why, refused := errors.AsType[*upstream.Rejection](err)
	if !refused || why.AboutSecret() {
		return nil
	}
	return why
}

// read asks for a session's status, and then for its messages back to the given time.
func (l *Ledger) read(ctx context.Context, sessionKey string, since time.Time) (status, []message, error) {
	key := rawjson.String(sessionKey)
	// Of all methods, only this one knows of a run whose session has yet to be stored.
	history, err := l.config.Ask(ctx, "chat.history", rawjson.Object{}.With("sessionKey", key).With("limit", rawjson.Int(1)))
	if err != nil {
		return status{}, nil, err
	}
	state := readStatus(history.Get("sessionInfo").Object())
	const fewest, most = 8, 8 << 9
	var messages []message
	for limit := fewest; ; limit *= 8 {
		answer, err := l.config.Ask(ctx, "sessions.get", rawjson.Object{}.With("key", key).With("limit", rawjson.Int(int64(limit))))
		if err != nil {
			return state, messages, err // the last few, if more are too large
		}
		messages = nil
		for written := range answer.Get("messages").Items() {
			messages = append(messages, readMessage(written))
		}
		if len(messages) < limit || messages[0].at.Before(since) || limit >= most {
			return state, messages, nil
		}
	}
}

// catchUp has every person's session read that has changed since the watermark, if the
// feed has missed anything.
func (l *Ledger) catchUp(ctx context.Context) {
	defer l.config.Report.Recover("the ledger", func() {}) // it is tried again
	l.mu.Lock()
	gaps := l.gaps
	needed := l.listens && l.mended != gaps
	since := l.book.Watermark()
	l.mu.Unlock()
	if !needed {
		return
	}
	rows, skew, err := l.list(ctx, since)
	if err != nil {
		if ctx.Err() == nil {
			l.config.Report.Advise(time.Minute, slog.LevelWarn, "cannot list sessions to count their tokens", slog.Any("error", err))
		}
		return
	}
	slices.SortFunc(rows, func(a, b row) int { return a.created.Compare(b.created) }) // a parent before its sub-agents

	l.mu.Lock()
	defer l.mu.Unlock()
	l.skew = skew
	for _, listed := range rows {
		person, ok := l.payer([]byte(listed.key), []byte(listed.spawnedBy))
		if !ok {
			continue
		}
		s := l.session(listed.key, person)
		l.readSoon(s, 0)
		if !s.backlog {
			s.backlog = true
			l.backlog++
		}
	}
	l.mended = gaps
	l.notify()
}

// A row is what matters here of a session in a listing.
type row struct {
	key, spawnedBy string
	created        time.Time
}

// list returns the sessions that have changed since a time, and how far the gateway's
// clock is ahead. The gateway lists the latest change first.
func (l *Ledger) list(ctx context.Context, since time.Time) (rows []row, skew time.Duration, err error) {
	const pageSize, maxPages = 200, 5000
	params := rawjson.Object{}.With("archived", rawjson.String("all")).With("limit", rawjson.Int(pageSize))
	for page := range int64(maxPages) {
		answer, err := l.config.Ask(ctx, "sessions.list", params.With("offset", rawjson.Int(page*pageSize)))
		if err != nil {
			return nil, 0, err
		}
		listing := answer.Object()
		if ts := listing.Get("ts").Int(); ts != 0 {
			skew = time.Until(time.UnixMilli(ts))
		}
		reachedOld := false
		for written := range listing.Get("sessions").Items() {
			fields := written.Pick("key", "spawnedBy", "createdAt", "updatedAt", "pinned")
			if time.UnixMilli(fields.Get("updatedAt").Int()).Before(since) {
				reachedOld = !fields.Get("pinned").IsTrue() // those come first, however old
				continue
			}
			created := time.UnixMilli(fields.Get("createdAt").Int())
			rows = append(rows, row{key: fields.Get("key").Text(), spawnedBy: fields.Get("spawnedBy").Text(), created: created})
		}
		if reachedOld || !listing.Get("hasMore").IsTrue() {
			break
		}
	}
	return rows, skew, nil
}
