package usage

import (
	"crypto/sha256"
	"encoding/binary"
	"log/slog"
	"slices"
	"strconv"
	"time"

	"methodgate/internal/confine/people"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// dedupKeyOf must stay as it is: stores have its results, and format 1 named a call by the same hash of its id.
func dedupKeyOf(name string) store.DedupKey {
	sum := sha256.Sum256([]byte(name))
	return store.DedupKey(binary.BigEndian.Uint64(sum[:]))
}

// dedupKeys returns what shows that a call has been counted, and what to note once it is.
//
// A transcript gives a call's id and its stamp. The gateway's log of a session gives only the
// stamp, which two calls can share. So a call with an id is known by its stamp only if the log told of it.
func (c call) dedupKeys(payer people.Person) (known, noted []store.DedupKey) {
	stamp := payer.String() + strconv.FormatInt(c.stamp, 10)
	switch {
	case c.id == "":
		return []store.DedupKey{dedupKeyOf("at " + stamp)}, []store.DedupKey{dedupKeyOf("at " + stamp), dedupKeyOf("logged " + stamp)}
	case c.stamp == 0:
		return []store.DedupKey{dedupKeyOf(c.id)}, []store.DedupKey{dedupKeyOf(c.id)}
	}
	return []store.DedupKey{dedupKeyOf(c.id), dedupKeyOf("logged " + stamp)}, []store.DedupKey{dedupKeyOf(c.id), dedupKeyOf("at " + stamp)}
}

// count charges a call, unless it has been counted. age is by the gateway's clock.
func (l *Ledger) count(payer *person, made call, age time.Duration) {
	known, noted := made.dedupKeys(payer.id)
	now := l.config.Clock().Round(0)
	charge := store.Charge{Person: payer.id, User: payer.name, Rule: payer.rule, Model: made.model, DedupKeys: noted, Stamped: made.at}
	charge.At = l.db.When(now, age)
	if made.at.IsZero() { // nothing will ever show that it is old
		charge.Stamped = now.AddDate(1, 0, 0)
	}
	if made.tokens().total() > 0 && !slices.ContainsFunc(known, l.db.Knows) {
		charge.Amount = l.amountOf(made)
		l.learnPrice(payer.id, made, charge.Amount)
		if age == 0 || !charge.At.Before(l.started) {
			l.tally(payer.id.Key(), made, charge.Amount)
		}
	}
	l.db.Charge(charge)
	if charge.Amount != (store.Amount{}) {
		l.checkLevels(l.db.Entry(payer.id))
		l.checkLevels(l.db.Entry(payer.id.Key()))
	}
}

// note records a deduplication key.
func (l *Ledger) note(dedupKey store.DedupKey) {
	l.db.Charge(store.Charge{DedupKeys: []store.DedupKey{dedupKey}})
}

// Counted is what a key has spent since the ledger started.
type Counted struct {
	Tokens          // as reported
	Estimated int64 // tokens
	Unpriced  int64 // of all those tokens, the ones that have added no dollars
	Cost      quota.Money
}

// tally adds a call to the metrics, and tells the owner of what is not exact.
func (l *Ledger) tally(key people.Person, made call, amount store.Amount) {
	sum := l.counted[key]
	sum.Cost += amount.Cost
	sum.Unpriced += amount.Unpriced
	if tokens := made.tokens(); made.estimated == "" {
		sum.Input += tokens.Input
		sum.Cached += tokens.Cached
		sum.Output += tokens.Output
	} else {
		sum.Estimated += amount.Tokens
		l.estimates[made.estimated]++
	}
	l.counted[key] = sum

	if made.estimated == Unreported {
		const message = "a reply has no usage that can be read, so it is charged an estimate"
		l.config.Report.Advise(time.Hour, slog.LevelWarn, message, slog.String("model", made.model))
	}
	if made.estimated == "" && amount.Unpriced > 0 {
		l.estimates[NoPrice]++
	}
}
