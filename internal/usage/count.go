package usage

import (
	"crypto/sha256"
	"encoding/binary"
	"log/slog"
	"math"
	"slices"
	"strconv"
	"time"

	"methodgate/internal/confine/people"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// Unpriced is what a million tokens are charged if their model has no price. It is meant to be too much.
const Unpriced = 100 * quota.Dollar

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
	charge := store.Charge{Person: payer.id, User: payer.name, Rule: payer.rule, DedupKeys: noted, Stamped: made.at, At: l.db.When(now, age)}
	if made.at.IsZero() { // nothing will ever show that it is old
		charge.Stamped = now.AddDate(1, 0, 0)
	}
	if made.tokens.total() > 0 && !slices.ContainsFunc(known, l.db.Knows) {
		charge.Amount = l.amountOf(made)
		if age == 0 || !charge.At.Before(l.started) {
			l.tally(payer.id.Key(), made, charge.Amount)
		}
	}
	l.db.Charge(charge)
}

// note records a deduplication key.
func (l *Ledger) note(dedupKey store.DedupKey) {
	l.db.Charge(store.Charge{DedupKeys: []store.DedupKey{dedupKey}})
}

// amountOf takes a call's cost from the gateway, or else from the model's earlier calls. It is never nothing.
func (l *Ledger) amountOf(made call) store.Amount {
	amount := store.Amount{Tokens: made.tokens.total(), Cost: made.cost}
	if made.cost > 0 {
		if made.price.Input > 0 && made.price.Output > 0 {
			l.db.SetPrice(made.model, made.price)
		}
		delete(l.unpriced, made.model)
		return amount
	}
	price := l.db.Price(made.model)
	if made.estimated == "" || price == (store.Price{}) {
		price = store.Price{Input: Unpriced, Output: Unpriced}
		amount.Unpriced = amount.Tokens
	}
	output := made.tokens.Output
	amount.Cost = max(costOf(amount.Tokens-output, price.Input)+costOf(output, price.Output), 1)
	return amount
}

// dearer returns the model whose estimates cost more. The first may be empty.
func (l *Ledger) dearer(a, b string) string {
	cost := func(model string) quota.Money {
		return l.amountOf(call{model: model, tokens: Tokens{Input: 1e6, Output: 1e6}, estimated: CutOff}).Cost
	}
	if a == "" || cost(b) > cost(a) {
		return b
	}
	return a
}

func costOf(tokens int64, perMillion quota.Money) quota.Money {
	return quota.Money(math.Round(min(float64(tokens)*float64(perMillion)/1e6, float64(mostCost))))
}

// Counted is what a key has spent since the ledger started.
type Counted struct {
	Tokens          // as reported
	Estimated int64 // tokens
	Cost      quota.Money
}

// tally adds a call to the metrics, and tells the owner of what is not exact.
func (l *Ledger) tally(key people.Person, made call, amount store.Amount) {
	sum := l.counted[key]
	sum.Cost += amount.Cost
	if made.estimated == "" {
		sum.Input += made.tokens.Input
		sum.Cached += made.tokens.Cached
		sum.Output += made.tokens.Output
	} else {
		sum.Estimated += amount.Tokens
		l.estimates[made.estimated]++
	}
	l.counted[key] = sum

	const maxUnpriced = 32
	model := slog.String("model", made.model)
	if made.estimated == Unreported {
		const message = "a reply has no usage that can be read, so it is charged an estimate"
		l.config.Report.Advise(time.Hour, slog.LevelWarn, message, model)
	}
	if made.estimated == "" && amount.Unpriced > 0 {
		l.estimates[NoPrice]++
		if len(l.unpriced) < maxUnpriced {
			l.unpriced[made.model] = struct{}{}
		}
		const message = "the gateway reports no cost for a model, so its tokens are charged $100 a million: " +
			"give it a cost in models.providers, however small"
		l.config.Report.Advise(time.Hour, slog.LevelWarn, message, model)
	}
}
