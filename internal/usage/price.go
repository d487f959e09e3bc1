package usage

import (
	"context"
	"log/slog"
	"math"
	"time"

	"methodgate/internal/authn"
	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// This file works out what a call has cost. The first of these that applies is taken:
//
//  1. The provider has billed the call.
//  2. The gateway has priced that kind of token.
//  3. The gateway's config has a price written for it, which may be 0.
//  4. It costs what input does.
//  5. It costs what it did in the model's last call that had a price.
//
// Otherwise the tokens are unpriced, and add no dollars. The gateway reports 0 both for a price
// that is missing and for one that is written as 0, which is why its config has to be read.

// A PriceList returns the cost that the gateway's config has written for a model, or nil.
type PriceList func(model string) rawjson.Value

// A kind is one kind of token.
type kind int

const (
	input kind = iota
	cacheRead
	cacheWrite
	output
	kinds // how many there are
)

// String returns the gateway's name for the kind, in a call's usage and in a model's cost.
func (k kind) String() string { return [kinds]string{"input", "cacheRead", "cacheWrite", "output"}[k] }

// A charge is what the gateway reports of one kind of token in a call.
type charge struct {
	tokens int64
	cost   quota.Money // 0 if the gateway has no price
}

// needsPriceList reports whether the call has tokens for which the gateway gives no cost.
func (c call) needsPriceList() bool {
	for _, charged := range c.charges {
		if charged.tokens > 0 && charged.cost == 0 && !c.billed {
			return true
		}
	}
	return false
}

// rates returns the price of a million tokens of each kind that has one.
func (l *Ledger) rates(made call) map[kind]quota.Money {
	rates := map[kind]quota.Money{}
	written := l.priceList(made.model).Object()
	for k, charged := range made.charges {
		price := written.Get(kind(k).String())
		if _, readable := number(price); charged.cost > 0 {
			rates[kind(k)] = perMillion(charged.cost, charged.tokens)
		} else if readable && price != nil && !price.IsNull() {
			rates[kind(k)] = money(price)
		}
	}
	// An estimate is priced like the last reported call. That call may have been free. A reported
	// call with no price is another matter: the model may have lost its price, and is not free for that.
	last, known := l.db.Price(made.model)
	isEstimate := made.estimated != ""
	if known && (isEstimate || len(rates) == 0 && last != store.Price{}) {
		rates = map[kind]quota.Money{input: last.Input, output: last.Output}
	}
	for k := range kinds {
		if ofInput, hasInput := rates[input]; hasInput {
			if _, hasOwn := rates[k]; !hasOwn {
				rates[k] = ofInput
			}
		}
	}
	return rates
}

// amountOf changes nothing.
func (l *Ledger) amountOf(made call) store.Amount {
	amount := store.Amount{Tokens: made.tokens().total(), Cost: made.cost}
	if !made.needsPriceList() {
		return amount
	}
	rates := l.rates(made)
	for k, charged := range made.charges {
		rate, priced := rates[kind(k)]
		switch {
		case charged.cost > 0: // it is in the call's cost
		case priced:
			amount.Cost += costOf(charged.tokens, rate)
		default:
			amount.Unpriced += charged.tokens
		}
	}
	return amount
}

func costOf(tokens int64, perMillion quota.Money) quota.Money {
	return quota.Money(math.Round(min(float64(tokens)*float64(perMillion)/1e6, float64(mostCost))))
}

// dearer returns the model whose estimates cost more. The first may be empty.
func (l *Ledger) dearer(a, b string) string {
	cost := func(model string) quota.Money {
		return l.amountOf(call{model: model, estimated: CutOff}.with(1e6, 1e6)).Cost
	}
	if a == "" || cost(b) > cost(a) {
		return b
	}
	return a
}

// learnPrice remembers what a call tells of its model's price, for estimates and for refusals.
func (l *Ledger) learnPrice(payer people.Person, made call, amount store.Amount) {
	switch {
	case amount.Unpriced > 0 && made.estimated == CutOff:
		count, _ := l.unpricedStops.Get(payersModel{payer, made.model})
		l.unpricedStops.Add(payersModel{payer, made.model}, count+1)
	case amount.Unpriced > 0 && (made.estimated == Unreported || made.estimated == "" && !made.abridged):
		l.unpriced.Add(made.model, struct{}{})
		const message = "a model has no price, so its tokens add no dollars, and a dollar budget no longer lets it run: " + priceFix
		l.config.Report.Advise(time.Hour, slog.LevelWarn, message, slog.String("model", made.model))
	case amount.Unpriced == 0 && made.estimated == "" && made.charges[output].tokens > 0 && made.stamp != 0:
		l.unpriced.Remove(made.model)
		l.db.SetPrice(made.model, l.priceOf(made))
	}
}

// priceOf takes a call that has a price. A provider's bill does not say which tokens cost what, so there all cost the same.
func (l *Ledger) priceOf(made call) store.Price {
	if made.billed {
		average := perMillion(made.cost, made.tokens().total())
		return store.Price{Input: average, Output: average}
	}
	rates := l.rates(made)
	ofInput, hasInput := rates[input]
	if !hasInput { // all of the prompt was cached
		last, _ := l.db.Price(made.model)
		ofInput = max(last.Input, rates[cacheRead], rates[cacheWrite])
	}
	return store.Price{Input: ofInput, Output: rates[output]}
}

const priceFix = `write its cost in models.providers, as dollars for a million tokens: ` +
	`"cost": {"input": 1, "output": 5}, or 0 if it is free`

// A payersModel is a model as one person uses it.
type payersModel struct {
	payer people.Person
	model string
}

// maxUnpricedStops is how many runs a person may stop on a model that has yet to report a price. Such
// a run tells nothing of the price, so it must not close the model to others. Nor may it be free without end.
const maxUnpricedStops = 3

// MayLackPrice reports whether a caller's runs need [Ledger.CheckPrice].
func (l *Ledger) MayLackPrice(caller *authn.Caller) bool {
	inDollars := caller.Who.Key.Budgets.HasDollars() || caller.Limits.Budgets.HasDollars()
	return inDollars && l.unpriced.Len()+l.unpricedStops.Len() > 0
}

// CheckPrice refuses a run on a model whose tokens were unpriced, unless the list now has a price for it.
func (l *Ledger) CheckPrice(caller *authn.Caller, model string, written PriceList) *refusal.Refusal {
	if _, readable := number(written(model).Get(input.String())); readable && written(model).Get(input.String()) != nil {
		l.unpriced.Remove(model)
		return nil
	}
	if !l.unpriced.Contains(model) && !l.hasStoppedTooOften(caller.Person, model) {
		return nil
	}
	const fix = ", so a budget in dollars cannot count it. Choose another model, or ask the owner to write its cost in models.providers."
	refused := refusal.Forbid(report.NoPrice, "The model "+model+" has no price"+fix).By(keyRule)
	refused.ForPerson = true
	return refused
}

func (l *Ledger) hasStoppedTooOften(payer people.Person, model string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if count, _ := l.unpricedStops.Get(payersModel{payer, model}); count < maxUnpricedStops || l.db == nil {
		return false
	}
	_, known := l.db.Price(model)
	return !known
}

// refreshPriceList keeps the last list if the gateway does not answer. A price that is missed
// so makes tokens unpriced, which is shown, and never free.
func (l *Ledger) refreshPriceList(ctx context.Context) {
	list, err := l.config.Prices(ctx)
	if err != nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.priceList = list
}
