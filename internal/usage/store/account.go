// Package store keeps what each person and each key has spent, in memory and in a file.
// It does not know where the numbers come from.
package store

import (
	"cmp"
	"encoding/binary"
	"iter"
	"math"
	"slices"
	"time"

	"methodgate/internal/usage/quota"
)

// An Amount is what some model calls have taken.
type Amount struct {
	Tokens   int64
	Cost     quota.Money
	Unpriced int64 // of the tokens, those whose model had no price
}

// Plus returns the sum, which stops at the largest number.
func (a Amount) Plus(b Amount) Amount {
	return Amount{Tokens: sum(a.Tokens, b.Tokens), Cost: sum(a.Cost, b.Cost), Unpriced: sum(a.Unpriced, b.Unpriced)}
}

// Minus returns what a has beyond b.
func (a Amount) Minus(b Amount) Amount {
	return Amount{Tokens: max(a.Tokens-b.Tokens, 0), Cost: max(a.Cost-b.Cost, 0), Unpriced: max(a.Unpriced-b.Unpriced, 0)}
}

func sum[N ~int64](a, b N) N { return a + min(b, math.MaxInt64-a) }

// A quarter is a quarter of an hour, counted from 1970. Every time zone begins its hours and
// days with one, so an owner can change the zone or a budget's period, and lose nothing.
type quarter int64

const quarterSeconds = 15 * 60

func quarterOf(t time.Time) quarter { return quarter(max(t.Unix(), 0) / quarterSeconds) }

func (q quarter) time() time.Time { return time.Unix(int64(q)*quarterSeconds, 0) }

// noon returns the quarter that stands for the whole of a day, where only days matter. It stays in that day if the zone changes.
func (q quarter) noon(zone *time.Location) quarter {
	year, month, day := q.time().In(zone).Date()
	return quarterOf(time.Date(year, month, day, 12, 0, 0, 0, zone))
}

// An Account is what one person, or one key, has spent. The zero value is nothing.
//
// Most people spend in few quarters, and there may be 100,000 of them. So an account is a string
// of varints. Each quarter, in order, has its distance from the one before, and then its amount.
type Account string

// A span is one quarter's spending.
type span struct {
	at quarter
	Amount
}

// spans stops at the first that cannot be read.
func (a Account) spans() iter.Seq[span] {
	return func(yield func(span) bool) {
		var at quarter
		for in := (decoder{rest: []byte(a)}); len(in.rest) > 0; {
			at += quarter(in.number())
			amount := in.amount()
			if in.failed || !yield(span{at: at, Amount: amount}) {
				return
			}
		}
	}
}

// accountOf takes spans in any order, and joins those of one quarter.
func accountOf(spans []span) Account {
	slices.SortStableFunc(spans, func(a, b span) int { return cmp.Compare(a.at, b.at) })
	var text []byte
	var last quarter
	for i, next := range spans {
		if i+1 < len(spans) && spans[i+1].at == next.at {
			spans[i+1].Amount = spans[i+1].Plus(next.Amount)
			continue
		}
		text = appendAmount(binary.AppendUvarint(text, uint64(next.at-last)), next.Amount)
		last = next.at
	}
	return Account(text)
}

func (a Account) with(added span) Account { return accountOf(append(slices.Collect(a.spans()), added)) }

// A horizon says what is kept of an account.
type horizon struct {
	oldest quarter // what is before this is dropped
	exact  quarter // what is before this is kept by the day, since no budget needs it
	newest quarter // what is after this moves here
	zone   *time.Location
}

func (a Account) within(h horizon) Account {
	var kept []span
	for next := range a.spans() {
		if next.at < h.exact {
			next.at = next.at.noon(h.zone)
		}
		if next.at >= h.oldest {
			kept = append(kept, span{at: min(next.at, h.newest), Amount: next.Amount})
		}
	}
	return accountOf(kept)
}

// All yields what was spent in each quarter of an hour, in their order.
func (a Account) All() iter.Seq2[time.Time, Amount] {
	return func(yield func(time.Time, Amount) bool) {
		for next := range a.spans() {
			if !yield(next.at.time(), next.Amount) {
				return
			}
		}
	}
}

// Between returns what was spent from one time until before another.
func (a Account) Between(from, until time.Time) (spent Amount) {
	first, end := quarterOf(from), quarterOf(until)
	for next := range a.spans() {
		if first <= next.at && next.at < end {
			spent = spent.Plus(next.Amount)
		}
	}
	return spent
}

// Since includes what seems to lie in the future, as it does after the clock has been put back.
func (a Account) Since(from time.Time) Amount { return a.Between(from, time.Unix(1<<50, 0)) }
