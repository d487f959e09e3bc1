package store

import (
	"crypto/rand"
	"encoding/binary"
	"maps"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage/quota"
)

const (
	// MaxUsers bounds one key's people who have spent anything this month or last. One beyond
	// that counts only toward the key.
	MaxUsers = 200_000

	maxDedupKeys = 4 << 20 // beyond this, the watermark rises early
	maxPrices    = 1000

	// margin is how far the watermark stays behind the clocks. One that steps back by less changes nothing.
	margin = 48 * time.Hour
	day    = 24 * time.Hour
)

// A DedupKey marks work that must not be repeated: a call that has been counted, or a part of a
// transcript that has been read.
type DedupKey uint64

// A Price is what a model's tokens cost, by the million.
type Price struct{ Input, Output quota.Money }

// A Store is all accounts. It is safe for concurrent use.
//
// A call may be offered many times: live, when its session is read afterwards, after a restart,
// and in each fork. So the store remembers deduplication keys. A charge and its deduplication keys are saved together.
// Whatever a crash or an older file has lost is therefore not among the deduplication keys, and is counted
// when it is offered again.
//
// No clock decides whether a call has been counted. Clocks only let deduplication keys be forgotten, once they
// are before the watermark: see [Store.Advance] and [Store.Wants].
type Store struct {
	file *file // nil if there is none

	mu        sync.Mutex // guards the rest
	state     state
	accounts  map[people.Person]Account
	users     map[people.Person]int // by key, how many of the accounts are its people's
	dedupKeys map[DedupKey]int32    // the value is the expiry, in Unix days
	prices    map[string]Price
	rules     map[people.Person]authz.Match // of the users whose rule goes by a group, which their name does not tell
	unnamed   map[people.Person]struct{}    // users with an account, whose name the file lacks
	unsaved   changes
	doubted   time.Duration // for how long the clock has been before the watermark
}

// state is what a store holds besides its maps.
type state struct {
	lineage   int64     // the same in each version of one store
	watermark time.Time // deduplication keys about what came before may have been forgotten
	imported  time.Time // an earlier format has counted everything before this, and kept no deduplication keys of it
	complete  time.Time // when nothing was known to be missing; zero until the first catch-up has ended
	latest    time.Time // the last charge
}

func newStore(now time.Time) *Store {
	var random [8]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	return &Store{
		state:     state{lineage: int64(binary.BigEndian.Uint64(random[:]) >> 1), watermark: now.Add(-margin).Round(0)},
		accounts:  map[people.Person]Account{},
		users:     map[people.Person]int{},
		dedupKeys: map[DedupKey]int32{},
		prices:    map[string]Price{},
		rules:     map[people.Person]authz.Match{},
		unnamed:   map[people.Person]struct{}{},
	}
}

// Account returns a person's, or a key's. room is false if it has none, and cannot get one.
func (b *Store) Account(person people.Person) (_ Account, room bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.account(person)
}

func (b *Store) account(person people.Person) (_ Account, room bool) {
	account, exists := b.accounts[person]
	return account, exists || person == person.Key() || b.users[person.Key()] < MaxUsers
}

// put sets an account, or removes an empty one.
func (b *Store) put(person people.Person, account Account) {
	_, existed := b.accounts[person]
	isUser := person != person.Key()
	if account != "" {
		b.accounts[person] = account
		if !existed && isUser {
			b.users[person.Key()]++
		}
		return
	}
	delete(b.accounts, person)
	delete(b.rules, person)
	delete(b.unnamed, person)
	if existed && isUser {
		b.users[person.Key()]--
	}
}

// Knows reports whether a deduplication key has been noted.
func (b *Store) Knows(dedupKey DedupKey) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	_, known := b.dedupKeys[dedupKey]
	return known
}

// A Charge is one model call, or only deduplication keys.
type Charge struct {
	Person    people.Person
	User      string      // their name, if it is known
	Rule      authz.Match // that of their rule, if the name is known and the rule goes by a group
	Amount    Amount
	At        time.Time // by the sidecar's clock
	DedupKeys []DedupKey

	// Stamped is the gateway's time for the call. Its deduplication keys are kept while [Store.Wants] could ask for it.
	Stamped time.Time
}

// Charge notes the deduplication keys, and adds the amount to the person and their key.
func (b *Store) Charge(charge Charge) {
	b.mu.Lock()
	defer b.mu.Unlock()
	until := dayOf(later(charge.Stamped, b.state.watermark.Add(margin)))
	for _, dedupKey := range charge.DedupKeys {
		if _, known := b.dedupKeys[dedupKey]; !known {
			b.dedupKeys[dedupKey] = until
			b.unsaved.log = appendDedupKey(b.unsaved.log, dedupKey, until)
		}
	}
	if charge.Amount != (Amount{}) {
		b.spend(charge)
	}
	b.limitUnsavedLocked()
}

func (b *Store) spend(charge Charge) {
	spent := span{at: quarterOf(charge.At), Amount: charge.Amount}
	for _, payer := range []people.Person{charge.Person, charge.Person.Key()} {
		account, room := b.account(payer)
		if !room {
			continue
		}
		if account == "" && payer != payer.Key() {
			b.unnamed[payer] = struct{}{}
		}
		b.put(payer, account.with(spent))
		b.unsaved.log = appendSpending(b.unsaved.log, payer, spent)
	}
	b.state.latest = later(b.state.latest, charge.At)
	b.name(charge.Person, charge.User)
	if charge.User != "" && b.accounts[charge.Person] != "" && b.rules[charge.Person] != charge.Rule {
		b.setRule(charge.Person, charge.Rule)
		b.unsaved.log = appendRule(b.unsaved.log, charge.Person, charge.Rule)
	}
}

func (b *Store) setRule(person people.Person, rule authz.Match) {
	if rule == "" {
		delete(b.rules, person)
		return
	}
	b.rules[person] = rule
}

// Name records who a user with an account is, which their prefix does not tell. Names are kept only in the file.
func (b *Store) Name(person people.Person, user string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.name(person, user)
}

func (b *Store) name(person people.Person, user string) {
	if _, lacking := b.unnamed[person]; lacking && user != "" {
		b.rename(person, user)
	}
}

// Rename is Name for a user whose name may have changed.
func (b *Store) Rename(person people.Person, user string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.accounts[person] != "" {
		b.rename(person, user)
	}
}

func (b *Store) rename(person people.Person, user string) {
	delete(b.unnamed, person)
	if b.unsaved.names == nil {
		b.unsaved.names = map[people.Person]string{}
	}
	b.unsaved.names[person] = user
}

// Price returns what a model's last reported call cost.
func (b *Store) Price(model string) Price {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.prices[model]
}

// SetPrice replaces a model's price.
func (b *Store) SetPrice(model string, price Price) {
	b.mu.Lock()
	defer b.mu.Unlock()
	old, known := b.prices[model]
	if price != old && len(model) <= maxTextBytes && (known || len(b.prices) < maxPrices) {
		b.prices[model] = price
		b.unsaved.log = appendPrice(b.unsaved.log, model, price)
	}
}

func (b *Store) forget() {
	watermark := dayOf(b.state.watermark)

	maps.DeleteFunc(b.dedupKeys, func(_ DedupKey, until int32) bool { return until < watermark })
	b.dedupKeys = maps.Collect(maps.All(b.dedupKeys)) // a new map, since the old one would keep the size of its busiest days
	b.trim(quarterOf(oldestKept(b.state.watermark)), quarterOf(b.state.latest))
}

func (b *Store) trim(oldest, newest quarter) {
	for person, account := range b.accounts {
		b.put(person, account.within(oldest, newest))
	}
	b.unsaved.whole = true
}

// oldestKept returns a time before the start of last month, in any time zone.
func oldestKept(now time.Time) time.Time {
	return quota.Month.StartIn(now.Add(-day), time.UTC).AddDate(0, -1, -1)
}
