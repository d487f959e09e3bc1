// Package usage counts the model tokens that people spend, and holds them to their budgets.
//
// The gateway's transcripts are the record. A reply is counted when the feed tells of it
// (ledger.go), and its session is read once the run is over, which finds what no event
// tells (settle.go). After a restart or a gap, so is every session that has changed
// meanwhile. Package totals sees to it that a call counts once, however often it is found.
package usage

import (
	"context"
	"crypto/rand"
	"maps"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/health"
	"methodgate/internal/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/totals"
	"methodgate/proxy/internal/feed"
	"methodgate/proxy/internal/report"
)

// An Asker calls one of the gateway's methods, for the sidecar itself.
type Asker func(ctx context.Context, method string, params rawjson.Object) (rawjson.Value, error)

// Config is what a [Ledger] needs.
type Config struct {
	Dir     string // of the store; empty for none
	Ask     Asker
	Report  *report.Reporter
	Observe bool // note what a budget would refuse, and refuse nothing
}

// A Ledger is a [feed.Listener]. It is safe for concurrent use.
type Ledger struct {
	config  Config
	started time.Time
	wake    chan struct{} // for the goroutine that starts readings

	mu       sync.Mutex   // guards the rest, and every session and run; it comes before the book's own
	book     *totals.Book // nil until the store has been opened
	storeErr error        // of the last attempt to open or save it
	listens  bool         // the feed is connected
	gaps     int          // in what the feed has heard
	mended   int          // of those, how many have had their sessions listed
	backlog  int          // of those sessions, how many are still to be read
	skew     time.Duration
	sessions map[string]*session      // that are still to be read, by the gateway's key
	children map[string]people.Person // whose each sub-agent's session is
	inFlight map[people.Person]int    // runs under a budget
	progress chan struct{}            // closed and replaced when a run that waits may have become possible
	counted  map[people.Person]Tokens // since the start, by key
}

// New returns a ledger that is not running. It touches no file.
func New(config Config) *Ledger {
	return &Ledger{
		config:   config,
		started:  time.Now(),
		wake:     make(chan struct{}, 1),
		sessions: map[string]*session{},
		children: map[string]people.Person{},
		inFlight: map[people.Person]int{},
		progress: make(chan struct{}),
		counted:  map[people.Person]Tokens{},
	}
}

// Run opens the store, and keeps it current until ctx ends.
func (l *Ledger) Run(ctx context.Context) {
	book := l.open(ctx)
	if book == nil {
		return
	}
	defer book.Close()
	var settling sync.WaitGroup
	settling.Go(func() { l.settleAll(ctx) })
	saves := time.Tick(200 * time.Millisecond)
	advances := time.Tick(time.Minute)
	for ctx.Err() == nil {
		select {
		case <-saves:
		case <-advances:
			l.advance()
		case <-ctx.Done():
			settling.Wait()
		}
		if book.Unsaved() {
			l.noteStore(book, book.Save())
		}
	}
	settling.Wait()
}

// open tries until the store opens. It returns nil if ctx ends first.
func (l *Ledger) open(ctx context.Context) *totals.Book {
	for {
		book, err := totals.Open(l.config.Dir, time.Now())
		l.noteStore(book, err)
		if err == nil {
			return book
		}
		select {
		case <-time.After(2 * time.Second):
		case <-ctx.Done():
			return nil
		}
	}
}

func (l *Ledger) noteStore(book *totals.Book, err error) {
	l.config.Report.Health.Set(health.StoreUnusable, err)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.book = book
	l.storeErr = err
	l.notify()
}

// notify lets the runs that wait look again. The caller holds l.mu.
func (l *Ledger) notify() {
	close(l.progress)
	l.progress = make(chan struct{})
}

// now returns the time by the gateway's clock. The caller holds l.mu.
func (l *Ledger) now() time.Time { return time.Now().Add(l.skew) }

// current reports whether nothing has been missed. The caller holds l.mu.
func (l *Ledger) current() bool {
	return l.book != nil && l.listens && l.mended == l.gaps && l.backlog == 0
}

// advance moves the watermark up to the oldest session that is still to be read.
func (l *Ledger) advance() {
	const (
		margin      = 2 * time.Minute // between a message's record and its event
		longestHold = 6 * time.Hour   // by a run that never ends; it bounds the calls remembered
	)
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.current() {
		return
	}
	var held time.Duration
	for _, s := range l.sessions {
		held = max(held, time.Since(s.opened))
	}
	l.book.Advance(l.now().Add(-margin - min(held, longestHold)))
}

// Found starts a catch-up.
func (l *Ledger) Found() { l.Missed() }

// Missed starts a catch-up.
func (l *Ledger) Missed() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.listens = true
	l.gaps++
	l.wakeReader()
}

// Lost stops the runs of keys with a budget, until the next catch-up is over.
func (l *Ledger) Lost() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.listens = false
}

// Hear counts a reply at once, and has a session read when a run in it may have ended.
func (l *Ledger) Hear(event *feed.Event) {
	name := string(event.Name)
	if name != "session.message" && name != "sessions.changed" {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	person, ok := l.payer(event.SessionKey, event.Payload.Get("spawnedBy").Unquoted())
	if !ok || l.book == nil {
		return
	}
	if name == "session.message" {
		l.hearMessage(string(event.SessionKey), person, event.Payload)
		return
	}
	switch phase := event.Payload.Get("phase").Text() + event.Payload.Get("reason").Text(); phase {
	case "chat.title":
		l.charge(person, charge{id: callID(rand.Text()), at: l.now(), tokens: Tokens{Estimated: titleTokens}})
	case "end", "error", "agent.input.settled", "compact":
		l.readSoon(l.session(string(event.SessionKey), person), 0)
	}
}

func (l *Ledger) hearMessage(sessionKey string, person people.Person, payload rawjson.Object) {
	heard := readMessage(payload.Get("message"))
	if heard.id == "" {
		heard.id = payload.Get("messageId").Text()
	}
	s := l.session(sessionKey, person)
	s.changes++
	switch heard.role {
	case "user":
		s.unanswered = heard
	case "assistant":
		s.unanswered = message{}
		if heard.reported.total() > 0 {
			l.charge(person, heard.own(heard.reported))
		} else {
			l.readSoon(s, 0) // for an estimate
		}
	}
}

// payer returns whose a session is. A sub-agent's key does not say, but its parent's does.
func (l *Ledger) payer(sessionKey, spawnedBy []byte) (people.Person, bool) {
	if person, ok := people.OfSession(sessionKey); ok {
		return person, true
	}
	if person, ok := l.children[string(sessionKey)]; ok {
		return person, true
	}
	person, ok := people.OfSession(spawnedBy)
	if !ok {
		person, ok = l.children[string(spawnedBy)]
	}
	if ok {
		const maxChildren = 10_000 // twice the sessions that the gateway keeps
		if len(l.children) >= maxChildren {
			clear(l.children)
		}
		l.children[string(sessionKey)] = person
	}
	return person, ok
}

// charge counts a call, unless it has been counted. The caller holds l.mu.
func (l *Ledger) charge(person people.Person, call charge) {
	if !l.book.Charge(person, call.id, call.tokens.total(), call.at) || call.at.Before(l.started.Add(l.skew)) {
		return
	}
	sum := l.counted[person.Key()]
	sum.add(call.tokens)
	l.counted[person.Key()] = sum
}

// Counted returns the tokens since the start, by [people.Person.Key].
func (l *Ledger) Counted() map[people.Person]Tokens {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.counted)
}

// Counting reports whether the ledger has missed nothing, and can save what it counts.
func (l *Ledger) Counting() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.current() && l.storeErr == nil
}

// Standing measures a person, or a key, against a budget. known is false while the store is not open.
func (l *Ledger) Standing(person people.Person, budget authz.Budget) (_ totals.Standing, known bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.book == nil {
		return totals.Standing{}, false
	}
	account, _ := l.book.Account(person)
	return account.Standing(budget, time.Now()), true
}
