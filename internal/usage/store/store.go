package store

import (
	"crypto/rand"
	"encoding/binary"
	"maps"
	"slices"
	"sync"
	"time"
	"unique"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage/quota"
)

const (
	// MaxUsers bounds one key's people who have an account. One beyond that counts only toward
	// the key. From half of it on, those who have spent nothing this month or last lose theirs.
	MaxUsers = 200_000

	maxDedupKeys    = 4 << 20 // see [Store.Advance]
	maxPendingNames = 50_000
	maxPrices       = 1000
	maxModels       = 64 // of one person; further ones are not told apart

	// Months is how many the store keeps, the present one included.
	Months = 13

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
	models    map[people.Person][]ModelAccount // of people, and not of keys; a slice is replaced, and never changed
	zone      *time.Location                   // of the days
	users     map[people.Person]int            // by key, how many of the accounts are its people's
	dedupKeys map[DedupKey]int32               // the value is the expiry, in Unix days
	prices    map[string]Price
	rules     map[people.Person]authz.Match // of the users whose rule goes by a group, which their name does not tell
	names     map[people.Person]string      // of users and of keys, which their ids do not tell
	pending   int                           // how many names have been added since the last day began, for people with no account
	unsaved   changes
	doubted   time.Duration // for how long the clock has been behind what the store has recorded
}

// state is what a store holds besides its maps.
type state struct {
	lineage   int64     // the same in each version of one store
	watermark time.Time // deduplication keys about what came before may have been forgotten
	imported  time.Time // everything before this has been counted, though there are no deduplication keys of it
	complete  time.Time // when nothing was known to be missing; zero until the first catch-up has ended
	latest    time.Time // the last charge
	began     time.Time // it knows nothing of what was spent before this
}

func newStore(now time.Time) *Store {
	var random [8]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	watermark := now.Add(-margin).Round(0)
	return &Store{
		zone:      now.Location(),
		models:    map[people.Person][]ModelAccount{},
		state:     state{lineage: int64(binary.BigEndian.Uint64(random[:]) >> 1), watermark: watermark, began: oldestExact(watermark)},
		accounts:  map[people.Person]Account{},
		users:     map[people.Person]int{},
		dedupKeys: map[DedupKey]int32{},
		prices:    map[string]Price{},
		rules:     map[people.Person]authz.Match{},
		names:     map[people.Person]string{},
	}
}

// Account returns a person's, or a key's. room is false if it has none, and cannot get one.
func (s *Store) Account(person people.Person) (_ Account, room bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.account(person)
}

func (s *Store) account(person people.Person) (_ Account, room bool) {
	account, exists := s.accounts[person]
	return account, exists || person == person.Key() || s.users[person.Key()] < MaxUsers
}

// put sets an account, or removes an empty one.
func (s *Store) put(person people.Person, account Account) {
	_, existed := s.accounts[person]
	isUser := person != person.Key()
	if account != "" {
		s.accounts[person] = account
		if !existed && isUser {
			s.users[person.Key()]++
		}
		return
	}
	delete(s.accounts, person)
	delete(s.models, person)
	delete(s.rules, person)
	delete(s.names, person)
	if existed && isUser {
		s.users[person.Key()]--
	}
}

// Knows reports whether a deduplication key has been noted.
func (s *Store) Knows(dedupKey DedupKey) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, known := s.dedupKeys[dedupKey]
	return known
}

// A Charge is one model call, or only deduplication keys.
type Charge struct {
	Person    people.Person
	User      string      // their name, if it is known
	Rule      authz.Match // that of their rule, if the name is known and the rule goes by a group
	Model     string
	Amount    Amount
	At        time.Time // by the sidecar's clock
	DedupKeys []DedupKey

	// Stamped is the gateway's time for the call. Its deduplication keys are kept while [Store.Wants] could ask for it.
	Stamped time.Time
}

// Charge notes the deduplication keys, and adds the amount to the person and their key.
func (s *Store) Charge(charge Charge) {
	s.mu.Lock()
	defer s.mu.Unlock()
	until := dayOf(later(charge.Stamped, s.state.watermark.Add(margin)))
	for _, dedupKey := range charge.DedupKeys {
		if _, known := s.dedupKeys[dedupKey]; !known {
			s.dedupKeys[dedupKey] = until
			s.unsaved.log = appendDedupKey(s.unsaved.log, dedupKey, until)
		}
	}
	if charge.Amount != (Amount{}) {
		s.spend(charge)
	}
	s.limitUnsavedLocked()
}

func (s *Store) spend(charge Charge) {
	spent := span{at: quarterOf(charge.At), Amount: charge.Amount}
	for _, payer := range []people.Person{charge.Person, charge.Person.Key()} {
		account, room := s.account(payer)
		if !room {
			continue
		}
		s.put(payer, account.with(spent))
		s.unsaved.log = appendSpending(s.unsaved.log, payer, spent)
	}
	if s.accounts[charge.Person] != "" {
		spent.at = spent.at.noon(s.zone)
		s.addToModel(charge.Person, charge.Model, accountOf([]span{spent}))
		s.unsaved.log = appendModel(s.unsaved.log, charge.Person, charge.Model, accountOf([]span{spent}))
	}
	s.state.latest = later(s.state.latest, charge.At)
	s.name(charge.Person, charge.User)
	if charge.User != "" && s.accounts[charge.Person] != "" && s.rules[charge.Person] != charge.Rule {
		s.setRule(charge.Person, charge.Rule)
		s.unsaved.log = appendRule(s.unsaved.log, charge.Person, charge.Rule)
	}
}

func (s *Store) addToModel(person people.Person, model string, added Account) {
	own := slices.Clone(s.models[person])
	switch i := slices.IndexFunc(own, func(known ModelAccount) bool { return known.Model == model }); {
	case i >= 0:
		own[i].Account = accountOf(slices.AppendSeq(slices.Collect(own[i].spans()), added.spans()))
	case len(own) < maxModels:
		own = append(own, ModelAccount{Model: unique.Make(model).Value(), Account: added}) // which shares the name's memory
	}
	s.models[person] = slices.Clip(own)
}

func (s *Store) setRule(person people.Person, rule authz.Match) {
	if rule == "" {
		delete(s.rules, person)
		return
	}
	s.rules[person] = rule
}

// Name records who a user or a key is, and reports whether the store did not know. The name of
// someone who then spends nothing is forgotten within a day.
func (s *Store) Name(person people.Person, name string) (isNew bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.name(person, name)
}

func (s *Store) name(person people.Person, name string) (isNew bool) {
	old, known := s.names[person]
	if name == "" || name == old || len(name) > maxTextBytes {
		return false
	}
	if !known && s.accounts[person] == "" {
		if s.pending == maxPendingNames { // it is added with the person's first charge
			return false
		}
		s.pending++
	}
	s.names[person] = name
	s.unsaved.log = appendName(s.unsaved.log, person, name)
	s.limitUnsavedLocked()
	return true
}

// Price returns what a model's last call with a price cost, which may have been nothing.
func (s *Store) Price(model string) (_ Price, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	price, known := s.prices[model]
	return price, known
}

// SetPrice replaces a model's price.
func (s *Store) SetPrice(model string, price Price) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, known := s.prices[model]
	if len(model) <= maxTextBytes && (known && price != old || !known && len(s.prices) < maxPrices) {
		s.prices[model] = price
		s.unsaved.log = appendPrice(s.unsaved.log, model, price)
	}
}

// forget drops what the watermark has passed.
func (s *Store) forget() {
	watermark := dayOf(s.state.watermark)
	maps.DeleteFunc(s.dedupKeys, func(_ DedupKey, until int32) bool { return until < watermark })
	s.dedupKeys = maps.Collect(maps.All(s.dedupKeys)) // a new map, since the old one would keep the size of its busiest days
	maps.DeleteFunc(s.names, func(person people.Person, _ string) bool {
		return s.accounts[person] == "" && person != person.Key() // purge finds a revoked key by its name
	})
	s.pending = 0

	exact := oldestExact(s.state.watermark)
	oldest := exact.AddDate(0, 2-Months, -3)
	s.state.began = later(s.state.began, oldest)
	for person, account := range s.accounts {
		if s.users[person.Key()] > MaxUsers/2 && person != person.Key() && account.Since(exact) == (Amount{}) {
			s.put(person, "")
		}
	}
	s.trim(horizon{oldest: quarterOf(oldest), exact: quarterOf(exact), newest: quarterOf(s.state.latest), zone: s.zone})
}

func (s *Store) trim(kept horizon) {
	ofModels := horizon{oldest: kept.oldest, newest: kept.newest.noon(s.zone)}
	for person, own := range s.models {
		var trimmed []ModelAccount
		for _, known := range own {
			if known.Account = known.within(ofModels); known.Account != "" {
				trimmed = append(trimmed, known)
			}
		}
		s.models[person] = trimmed
	}
	for person, account := range s.accounts {
		s.put(person, account.within(kept))
	}
	s.unsaved.whole = true
}

// oldestExact returns a time before the start of last month, in any time zone.
func oldestExact(now time.Time) time.Time {
	return quota.Month.StartIn(now.Add(-day), time.UTC).AddDate(0, -1, -1)
}
