// Package usage counts what people spend on models, and holds them to their budgets.
//
// The gateway's transcripts are the record. A reply is counted when the feed reports it
// (events.go), and its session is read once the run is over, which finds what no event tells
// (settle.go). After a restart or a gap, so is every session that has changed meanwhile
// (catchup.go). Package store sees to it that a call counts once, however often it is found.
// A run under a budget needs one of its person's slots (slots.go). One that goes on when the budget
// is spent is stopped (overrun.go).
package usage

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
	"methodgate/internal/report/health"
	"methodgate/internal/usage/store"
)

// An Asker calls one of the gateway's methods, for the sidecar itself.
type Asker func(ctx context.Context, method string, params rawjson.Object) (rawjson.Value, error)

// An Aborter stops runs at the gateway.
type Aborter interface {
	PrepareAbort(ctx context.Context)
	Abort(ctx context.Context, sessionKey string) (aborted bool, err error)
}

// Config is what a [Ledger] needs.
type Config struct {
	Dir    string           // of the store; empty for none
	Clock  func() time.Time // in the zone whose calendar the budgets follow
	Ask    Asker
	Prices func(context.Context) (PriceList, error)
	Policy func() *authz.Policy // in force
	Report *report.Reporter

	Aborter Aborter // if it is nil, no run is stopped
	// OnStop is told of each run that has been stopped. It may be nil.
	OnStop func(Stop)
	// OnCrossing is called, with the ledger's lock held, when a budget gets low or is spent. It may be nil.
	OnCrossing func(Crossing)
	// OnIdle is called, with the ledger's lock held, when all of a person's runs have been counted. It may be nil.
	OnIdle func(people.Person)
}

// A Ledger is a [feed.Listener]. It is safe for concurrent use. A method that does not take
// the lock itself, and is not a job of its own, expects its caller to hold it.
type Ledger struct {
	config   Config
	started  time.Time
	wake     chan struct{}              // for the goroutine that starts readings
	saveNow  chan struct{}              // for the one that saves the store
	children *lru.Cache[string, origin] // of each sub-agent's session
	overruns *lru.Cache[string, int]    // by the first session of a run, its calls since the budget was spent

	unpriced      *lru.Cache[string, struct{}] // the models whose last call had no price
	unpricedStops *lru.Cache[payersModel, int] // see maxUnpricedStops

	mu        sync.Mutex   // guards the rest, and every person, session and run; it comes before the store's own
	db        *store.Store // nil until the store has been opened
	storeErr  error        // of the last attempt to open or save it
	skew      time.Duration
	connected bool // the feed is connected
	gap       gap
	readings  int // under way

	people       map[people.Person]*person // who have a session to be read, or a run
	running      map[people.Person]*person // those of them who have a run, in a slot or waiting for one
	waitingBytes int
	stops        []job // that are still to be started

	counted   map[people.Person]Counted  // since the start, by key
	low       map[people.Person]struct{} // the users with a budget that was low when it was last looked at
	estimates map[Cause]int64
	priceList PriceList     // the last that was read
	named     *authz.Policy // whose keys the store has the names of
}

// New returns a ledger that is not running. It touches no file.
func New(config Config) *Ledger {
	const maxChildren = 10_000 // twice the sessions that the gateway keeps
	const maxUnpriced = 10_000
	// These fail only for a size below 1.
	children, _ := lru.New[string, origin](maxChildren)
	overruns, _ := lru.New[string, int](maxChildren)
	unpriced, _ := lru.New[string, struct{}](maxUnpriced)
	unpricedStops, _ := lru.New[payersModel, int](maxUnpriced)
	return &Ledger{
		config:        config,
		started:       config.Clock(),
		wake:          make(chan struct{}, 1),
		children:      children,
		overruns:      overruns,
		gap:           gap{backlog: map[people.Person]int{}},
		people:        map[people.Person]*person{},
		running:       map[people.Person]*person{},
		counted:       map[people.Person]Counted{},
		estimates:     map[Cause]int64{},
		low:           map[people.Person]struct{}{},
		unpriced:      unpriced,
		unpricedStops: unpricedStops,
		priceList:     func(string) rawjson.Value { return nil },
		saveNow:       make(chan struct{}, 1),
	}
}

// Run keeps the store current until ctx ends.
func (l *Ledger) Run(ctx context.Context) {
	var settling sync.WaitGroup
	settling.Go(func() { l.settleAll(ctx) })
	var db *store.Store
	for last := time.Now(); ctx.Err() == nil; {
		pause := 200 * time.Millisecond
		var err error
		db, err = l.keep(db, time.Since(last))
		last = time.Now()
		if err != nil {
			pause = 2 * time.Second
		}
		select {
		case <-time.After(pause):
		case <-l.saveNow:
		case <-ctx.Done():
		}
	}
	settling.Wait()
	if db != nil {
		l.noteStore(db, db.Save())
		db.Close()
	}
}

// keep opens the store if it is nil, and else saves it. It returns the store to go on with.
func (l *Ledger) keep(db *store.Store, ran time.Duration) (kept *store.Store, err error) {
	defer func() { l.noteStore(kept, err) }()
	defer l.config.Report.Recover("the ledger", func() { kept, err = db, report.ErrPanic })
	if db != nil {
		l.advance(db, ran)
		l.followPolicy(db)
		err = db.Save()
		if !errors.Is(err, store.ErrReplaced) {
			return db, err
		}
		l.logRepair(err.Error() + ", which is now taken and brought up to date")
		db.Close()
	}
	return store.Open(l.config.Dir, l.config.Clock(), l.logRepair)
}

func (l *Ledger) logRepair(what string) {
	l.config.Report.Log.Warn("the usage store is being put right", slog.String("cause", what))
}

func (l *Ledger) noteStore(db *store.Store, err error) {
	l.config.Report.Health.Set(health.StoreUnusable, err)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.storeErr = err
	if db != l.db { // a store that was just opened has missed events
		l.db = db
		l.named = nil
		clear(l.low)
		l.openGap()
	}
}

// advance lets the store forget, while nothing is missing.
func (l *Ledger) advance(db *store.Store, ran time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.config.Clock().Round(0) // without the monotonic reading, which would hide a step
	if db.CheckClock(now, ran) {
		l.config.Report.Log.Warn("this machine's clock has been put back, so what was spent at later times counts as spent now")
	}
	if l.current() {
		db.Complete(now)
		db.Advance(now, now.Add(l.skew), ran)
	}
}

// followPolicy tells the store the names of a new policy's keys, so that a bill still has them once
// a key is revoked. It also holds every account against the new budgets.
func (l *Ledger) followPolicy(db *store.Store) {
	policy := l.config.Policy()
	l.mu.Lock()
	isNew := l.named != policy
	l.named = policy
	l.mu.Unlock()
	if !isNew {
		return
	}
	for key := range policy.Keys() {
		if key.Personal() {
			db.Name(people.OfKey(key.Device), key.Name)
		}
	}
	l.checkAllLevels(db)
}

// current reports whether nothing has been missed.
func (l *Ledger) current() bool {
	return l.db != nil && l.connected && l.gap.listed && len(l.gap.backlog) == 0
}

// Counting reports whether the ledger has missed nothing, and can save what it counts.
func (l *Ledger) Counting() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.current() && l.storeErr == nil
}

// A person is the ledger's state for someone who has a run, or a session to be read.
type person struct {
	id       people.Person
	name     string      // of a user, once a request has told it
	rule     authz.Match // likewise, if their rule goes by a group
	sessions map[string]*session
	waiting  []*Run // first come, first served
	backlog  int    // of the sessions, those that the gap may have changed
	readings int    // under way
	listing  listing
}

// person returns the named one's entry, which lasts until tidy finds it empty.
func (l *Ledger) person(id people.Person) *person {
	p := l.people[id]
	if p == nil {
		p = &person{id: id, sessions: map[string]*session{}}
		l.people[id] = p
	}
	return p
}

// tidy drops a person's entry from where it is no longer needed.
func (l *Ledger) tidy(p *person) {
	if len(p.waiting) > 0 {
		return
	}
	if l.running[p.id] == p && p.slotsTaken() == 0 {
		delete(l.running, p.id)
	}
	if l.people[p.id] == p && len(p.sessions) == 0 {
		delete(l.people, p.id)
	}
}
