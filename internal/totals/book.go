package totals

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"slices"
	"sync"
	"time"

	"methodgate/internal/people"
)

// MaxAccounts bounds the people who have spent anything this week or month. One beyond
// that counts only toward their key.
const MaxAccounts = 200_000

// A CallID names one model call.
type CallID [12]byte

// A Book is all accounts. It is safe for concurrent use.
//
// A call may be offered many times: live, when its session is read afterwards, after a
// restart, and in each fork. So the book has a watermark, before which every call has been
// counted, and remembers the calls since. The accounts, the watermark and those calls are
// saved in one transaction. Whatever a crash loses is therefore after the saved watermark
// and not among the saved calls, and is counted when it is offered again.
type Book struct {
	path string    // empty if there is no file
	lock io.Closer // nil if there is no file

	saving sync.Mutex // held through a Save

	mu        sync.Mutex // guards the rest
	accounts  map[people.Person]Account
	watermark time.Time
	calls     map[CallID]int64 // to the Unix second after which the watermark covers it

	// Not yet saved.
	changed  map[people.Person]string // to the user's name, if that is new
	newCalls []CallID
}

func newBook(now time.Time) *Book {
	return &Book{
		accounts:  map[people.Person]Account{},
		watermark: Oldest(now),
		calls:     map[CallID]int64{},
		changed:   map[people.Person]string{},
	}
}

// Account returns a person's, or a key's. room is false if it has none, and cannot get one.
func (b *Book) Account(person people.Person) (_ Account, room bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.account(person)
}

func (b *Book) account(person people.Person) (_ Account, room bool) {
	account, exists := b.accounts[person]
	return account, exists || len(b.accounts) < MaxAccounts || person == person.Key()
}

func (b *Book) put(person people.Person, account Account) {
	b.accounts[person] = account
	if _, listed := b.changed[person]; !listed && b.path != "" {
		b.changed[person] = ""
	}
}

// Charge adds a call's tokens to a person and their key. It reports false, and does
// nothing, for a call that has been counted. at is when the gateway recorded the call.
func (b *Book) Charge(person people.Person, call CallID, tokens int64, at time.Time) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, counted := b.calls[call]; counted || at.Before(b.watermark) {
		return false
	}
	b.calls[call] = at.Unix() + 1
	if b.path != "" {
		b.newCalls = append(b.newCalls, call)
	}
	for _, payer := range []people.Person{person, person.Key()} {
		if account, room := b.account(payer); room {
			account.add(tokens, at)
			b.put(payer, account)
		}
	}
	return true
}

// Name records who a user is, which their prefix does not tell. Names are kept only in the file.
func (b *Book) Name(person people.Person, user string, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if account, room := b.account(person); room && !account.named && b.path != "" {
		account.named = true
		account.add(0, now)
		b.accounts[person] = account
		b.changed[person] = user
	}
}

// Watermark returns the time before which every call has been counted.
func (b *Book) Watermark() time.Time {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.watermark
}

// Advance moves the watermark forward, and forgets the calls and the periods before it.
func (b *Book) Advance(watermark time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !watermark.After(b.watermark) {
		return
	}
	b.watermark = watermark
	recent := map[CallID]int64{} // a new map, since the old one would keep the size of its busiest minutes
	for call, until := range b.calls {
		if until >= watermark.Unix() {
			recent[call] = until
		}
	}
	b.calls = recent
	b.newCalls = slices.DeleteFunc(b.newCalls, func(call CallID) bool { return b.calls[call] == 0 })
	oldest := Oldest(watermark).Unix()
	for person, account := range b.accounts {
		if account.last < oldest {
			b.put(person, account)
			delete(b.accounts, person)
		}
	}
}

// Unsaved reports whether an account has changed since the last Save that succeeded.
func (b *Book) Unsaved() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.changed) > 0
}

// Save writes what has changed. If the file has gone, it writes a new one, without users' names.
func (b *Book) Save() error {
	if b.path == "" {
		return nil
	}
	b.saving.Lock()
	defer b.saving.Unlock()
	err := b.saveChanges()
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	b.changeAll()
	if err := create(b.path); err != nil {
		return err
	}
	return b.saveChanges()
}

func (b *Book) saveChanges() error {
	taken := b.takeChanges()
	err := write(b.path, taken)
	if err != nil {
		b.putBack(taken)
	}
	return err
}

// changes are what one transaction writes.
type changes struct {
	entries   []Entry // one with a zero account is removed, and one with no name keeps the file's
	calls     map[CallID]int64
	watermark time.Time
}

func (b *Book) takeChanges() changes {
	b.mu.Lock()
	defer b.mu.Unlock()
	taken := changes{calls: map[CallID]int64{}, watermark: b.watermark}
	for person, user := range b.changed {
		taken.entries = append(taken.entries, Entry{Person: person, User: user, Account: b.accounts[person]})
	}
	for _, call := range b.newCalls {
		taken.calls[call] = b.calls[call]
	}
	b.changed = map[people.Person]string{}
	b.newCalls = nil
	return taken
}

func (b *Book) putBack(taken changes) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, entry := range taken.entries {
		if b.changed[entry.Person] == "" {
			b.changed[entry.Person] = entry.User
		}
	}
	b.newCalls = slices.AppendSeq(b.newCalls, maps.Keys(taken.calls))
}

func (b *Book) changeAll() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for person, account := range b.accounts {
		account.named = false
		b.put(person, account)
	}
	b.newCalls = slices.Collect(maps.Keys(b.calls))
}

// Close lets another sidecar use the file. It does not save.
func (b *Book) Close() {
	if b.lock != nil {
		_ = b.lock.Close() // which only unlocks
	}
}
