package store

import (
	"time"

	"methodgate/authz"
	"methodgate/internal/confine/people"
)

// An Entry is all that the store has of one person, or of one key.
type Entry struct {
	Person people.Person
	Name   string      // of a user or a key; empty for a user who has only been to another replica
	Rule   authz.Match // that of the user's rule at their last run, if it went by a group
	Account

	Models []ModelAccount // a person's; they lack what an earlier release has counted. Do not modify them.
}

// A ModelAccount is what a person has spent on one model, by the day.
type ModelAccount struct {
	Model string
	Account
}

// Contents are a copy of a store's totals.
type Contents struct {
	Entries  []Entry                  // of those who have spent anything
	KeyNames map[people.Person]string // also of keys that have not

	Began     time.Time // the store knows nothing of what was spent before this
	Undivided time.Time // until about this time it has the totals of periods, and not the true days; zero if never
}

// Entry returns that of a person, or of a key.
func (s *Store) Entry(person people.Person) Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.entryLocked(person)
}

func (s *Store) entryLocked(person people.Person) Entry {
	return Entry{Person: person, Name: s.names[person], Rule: s.rules[person], Account: s.accounts[person], Models: s.models[person]}
}

// Contents returns the totals as they are now.
func (s *Store) Contents() Contents {
	s.mu.Lock()
	defer s.mu.Unlock()
	contents := Contents{Entries: make([]Entry, 0, len(s.accounts)), KeyNames: map[people.Person]string{}, Began: s.state.began}
	for person := range s.accounts {
		contents.Entries = append(contents.Entries, s.entryLocked(person))
	}
	for person, name := range s.names {
		if person == person.Key() {
			contents.KeyNames[person] = name
		}
	}
	if s.state.lineage == format1Lineage {
		contents.Undivided = s.state.imported
	}
	return contents
}
