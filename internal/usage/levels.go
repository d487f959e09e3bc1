package usage

import (
	"fmt"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage/store"
)

// The owner is told when a budget gets low, and when it is spent: once for each in a period. That has a
// deduplication key in the store, and so holds across a restart, and whatever is topped up later.

// A Crossing is a budget that has reached a level.
type Crossing struct {
	Key    string
	User   string // empty for the key's own budget
	Level  store.Level
	Status store.BudgetStatus
}

func (l *Ledger) statusesOf(entry store.Entry) (*authz.Key, []store.BudgetStatus) {
	key := l.config.Policy().KeyOfPerson(entry.Person)
	if key == nil || entry.Name == "" && entry.Person != entry.Person.Key() { // a replica that knows the user sees to them
		return nil, nil
	}
	now := l.db.Now(l.config.Clock())
	return key, entry.BudgetStatuses(BudgetsOf(key, entry, now), now)
}

// checkLevels reports the levels that an account has newly reached.
func (l *Ledger) checkLevels(entry store.Entry) {
	key, statuses := l.statusesOf(entry)
	isUser := entry.Person != entry.Person.Key()
	for _, status := range statuses {
		for _, level := range []store.Level{store.Low, store.UsedUp} {
			if status.Level() < level {
				continue
			}
			crossing := Crossing{Key: key.Name, Level: level, Status: status}
			if isUser {
				l.low[entry.Person] = struct{}{}
				crossing.User = entry.Name
			}
			l.announce(entry.Person, crossing)
		}
	}
}

func (l *Ledger) announce(payer people.Person, crossing Crossing) {
	renews := crossing.Status.Renews
	told := dedupKeyOf(fmt.Sprintln("told", payer, crossing.Level, crossing.Status.Budget.Base(), renews.Unix()))
	if l.db.Knows(told) {
		return
	}
	l.db.Charge(store.Charge{DedupKeys: []store.DedupKey{told}, Stamped: renews})
	if l.config.OnCrossing != nil {
		l.config.OnCrossing(crossing)
	}
}

// checkAllLevels is for a store that has just been opened, and for a new policy. It takes the lock for one account at a time.
func (l *Ledger) checkAllLevels(db *store.Store) {
	for _, entry := range db.Contents().Entries {
		l.mu.Lock()
		l.checkLevels(entry)
		l.mu.Unlock()
	}
}

// usersPast counts, by key, the users with a budget that has reached each level. It drops those whose budgets are no longer low.
func (l *Ledger) usersPast() map[people.Person]map[store.Level]int {
	counts := map[people.Person]map[store.Level]int{}
	for person := range l.low {
		_, statuses := l.statusesOf(l.db.Entry(person))
		reached := store.Fullest(statuses).Level()
		if reached == store.Ample {
			delete(l.low, person)
			continue
		}
		if counts[person.Key()] == nil {
			counts[person.Key()] = map[store.Level]int{}
		}
		counts[person.Key()][store.Low]++
		if reached == store.UsedUp {
			counts[person.Key()][store.UsedUp]++
		}
	}
	return counts
}
