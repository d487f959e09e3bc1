package usage

import (
	"slices"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage/store"
)

// A Summary is what the ledger has counted since it started, for the metrics.
type Summary struct {
	Counting  bool // nothing has been missed, and the totals can be saved
	Keys      []KeySummary
	Estimates map[Cause]int64 // the calls that were not charged as the gateway reports
	Unpriced  []string        // up to 32 of the models whose last call had no price
}

// A KeySummary is what one key has spent.
type KeySummary struct {
	Key *authz.Key
	Counted

	// Used is the share that is spent of the fullest of its budgets. It is -1 with none, or while the store cannot be read.
	Used float64
	// UsersPast counts its users who have a budget at each level, or beyond.
	UsersPast map[store.Level]int
}

// Summary returns a copy, with the given keys.
func (l *Ledger) Summary(keys []*authz.Key) Summary {
	summary := Summary{Counting: l.Counting(), Estimates: map[Cause]int64{}}
	l.mu.Lock()
	defer l.mu.Unlock()
	const maxListed = 32
	summary.Unpriced = slices.Sorted(slices.Values(l.unpriced.Keys()))
	summary.Unpriced = summary.Unpriced[:min(len(summary.Unpriced), maxListed)]
	for _, cause := range Causes() {
		summary.Estimates[cause] = l.estimates[cause]
	}
	usersPast := l.usersPast()
	for _, key := range keys {
		id := people.OfKey(key.Device)
		of := KeySummary{Key: key, Counted: l.counted[id], Used: -1, UsersPast: usersPast[id]}
		for _, status := range l.statuses(id, key.BudgetsAt(l.config.Clock())) {
			of.Used = max(of.Used, status.Share())
		}
		summary.Keys = append(summary.Keys, of)
	}
	return summary
}
