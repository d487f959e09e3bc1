package usage

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"time"

	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/usage/store"
)

// othersWait is how long after a gap a run under a key's budget waits for that key's other users.
const othersWait = 8 * time.Second

// A gap is a time in which the feed may have missed events. Its catch-up lists the gateway's sessions, and
// reads those that have changed. Meanwhile a person who wants to run gets a listing of their own.
type gap struct {
	listing
	number  int
	found   time.Time
	backlog map[people.Person]int // by key, the sessions that are still to be read
}

// A listing is the state of one search for the sessions that a gap has changed.
type listing struct {
	listed bool
	asking bool
	retry  time.Time
}

// openGap starts a catch-up.
func (l *Ledger) openGap() {
	l.gap.number++
	l.gap.found = time.Now()
	l.gap.listed = false
	for _, p := range l.people {
		p.listing.listed = false
		for _, s := range p.sessions {
			s.seen.whole = false
			l.setBacklog(s, true)
		}
	}
	l.wakeReader()
}

func (l *Ledger) setBacklog(s *session, backlog bool) {
	key := s.person.id.Key()
	if backlog {
		l.readSoon(s, 0)
	}
	if backlog == s.backlog {
		return
	}
	s.backlog = backlog
	change := -1
	if backlog {
		change = 1
	}
	s.person.backlog += change
	l.gap.backlog[key] += change
	if l.gap.backlog[key] == 0 {
		delete(l.gap.backlog, key)
	}
}

// caughtUp reports whether a person's run may start, as far as gaps go.
func (l *Ledger) caughtUp(p *person, sharesBudget bool) bool {
	own := l.db != nil && l.connected && (l.gap.listed || p.listing.listed) && p.backlog == 0
	others := l.gap.listed && l.gap.backlog[p.id.Key()] == 0
	return own && (others || !sharesBudget || time.Since(l.gap.found) >= othersWait)
}

// takeListings returns the listing of all sessions if that is due, and those of the people who wait for it.
func (l *Ledger) takeListings() (jobs []job) {
	if l.gap.listed {
		return nil
	}
	if l.gap.due() {
		jobs = append(jobs, l.beginListing(&l.gap.listing, nil))
	}
	for _, p := range l.running {
		if len(p.waiting) > 0 && p.listing.due() && l.readings < maxReadings {
			jobs = append(jobs, l.beginListing(&p.listing, rawjson.Object{}.With("search", rawjson.String(":"+p.id.String()+":"))))
		}
	}
	return jobs
}

func (s *listing) due() bool { return !s.listed && !s.asking && !time.Now().Before(s.retry) }

func (l *Ledger) beginListing(state *listing, filter rawjson.Object) job {
	state.asking = true
	l.readings++
	db := l.db
	gap := l.gap.number
	return func(ctx context.Context) {
		defer l.config.Report.Recover("the ledger", func() {}) // it is tried again
		defer l.endListing(state)
		rows, err := l.list(ctx, db, filter)
		if err != nil && ctx.Err() == nil {
			l.config.Report.Advise(time.Minute, slog.LevelWarn, "cannot list sessions to count what they have cost", slog.Any("error", err))
		}
		if err == nil {
			l.addBacklog(rows, state, gap)
		}
	}
}

func (l *Ledger) endListing(state *listing) {
	l.mu.Lock()
	defer l.mu.Unlock()
	state.asking = false
	state.retry = time.Now().Add(250 * time.Millisecond)
	l.readings--
	l.wakeReader()
}

func (l *Ledger) addBacklog(rows []row, state *listing, gap int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if gap != l.gap.number {
		return
	}
	slices.SortFunc(rows, func(a, b row) int { return cmp.Compare(a.depth, b.depth) }) // a parent before its sub-agents
	for _, listed := range rows {
		payer, ok := l.payer(listed.key, listed.spawnedBy)
		if ok && (listed.active || !l.db.Knows(listed.version)) {
			s := l.session(listed.key, payer)
			s.seen.whole = false
			l.setBacklog(s, true)
		}
	}
	state.listed = true
}

// A row is what matters here of a session in a listing.
type row struct {
	key, spawnedBy string
	depth          int64
	version        store.DedupKey
	active         bool
}

// list returns the sessions that are recent enough to have a call that the store lacks. The
// gateway lists the latest change first.
func (l *Ledger) list(ctx context.Context, db *store.Store, filter rawjson.Object) (rows []row, err error) {
	const pageSize, maxPages = 200, 5000
	const step = pageSize - 10 // a session that is deleted meanwhile moves the later ones up
	params := filter.With("archived", rawjson.String("all")).With("limit", rawjson.Int(pageSize))
	for page := range int64(maxPages) {
		answer, err := l.config.Ask(ctx, "sessions.list", params.With("offset", rawjson.Int(page*step)))
		if err != nil {
			return nil, err
		}
		listing := answer.Object()
		clock := cmp.Or(timeOf(listing.Get("ts").Int()), l.config.Clock().Round(0))
		reachedOld := false
		for written := range listing.Get("sessions").Items() {
			fields := written.Object()
			key := fields.Get("key").Text()
			state := readStatus(key, fields)
			if changed := timeOf(fields.Get("updatedAt").Int()); state.active == 0 && !changed.IsZero() && !db.Wants(changed, clock) {
				reachedOld = !fields.Get("pinned").IsTrue() // those come first, however old
				continue
			}
			listed := row{key: key, spawnedBy: fields.Get("spawnedBy").Text(), depth: fields.Get("spawnDepth").Int()}
			listed.version = state.version
			listed.active = state.active > 0
			rows = append(rows, listed)
		}
		if reachedOld || !listing.Get("hasMore").IsTrue() {
			break
		}
	}
	return rows, nil
}
