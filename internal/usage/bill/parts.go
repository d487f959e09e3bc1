package bill

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// A Breakdown says how a month is divided. The zero value leaves it whole.
type Breakdown string

// The breakdowns.
const (
	ByDay   Breakdown = "day"
	ByModel Breakdown = "model"
)

// NoModel stands for the model of what was counted without one.
const NoModel = "(not recorded)"

// A Part is what was spent on one day, or on one model.
type Part struct {
	Day      string      `json:"day,omitempty"`
	Model    string      `json:"model,omitempty"`
	Tokens   int64       `json:"tokens"`
	Cost     quota.Money `json:"cost_usd"`
	Unpriced int64       `json:"unpriced_tokens,omitempty"`
}

// Label returns the part's day or model.
func (p Part) Label() string { return p.Day + p.Model }

// Amount returns what was spent.
func (p Part) Amount() store.Amount {
	return store.Amount{Tokens: p.Tokens, Cost: p.Cost, Unpriced: p.Unpriced}
}

func partOf(spent store.Amount) Part {
	return Part{Tokens: spent.Tokens, Cost: spent.Cost, Unpriced: spent.Unpriced}
}

// Days returns what some accounts together have spent on each day of the view's month. It leaves out a day with nothing.
func (v View) Days(accounts ...store.Account) (parts []Part) {
	end := v.monthEnd()
	byDay := map[string]store.Amount{}
	for _, account := range accounts {
		for at, spent := range account.All() {
			if !at.Before(v.Month) && at.Before(end) {
				day := at.In(v.Now.Location()).Format(time.DateOnly)
				byDay[day] = byDay[day].Plus(spent)
			}
		}
	}
	for _, day := range slices.Sorted(maps.Keys(byDay)) {
		part := partOf(byDay[day])
		part.Day = day
		parts = append(parts, part)
	}
	return parts
}

// models puts the dearest first. What total has beyond the accounts goes under [NoModel], so that the parts add up.
func (v View) models(accounts []store.ModelAccount, total store.Amount) (parts []Part) {
	end := v.monthEnd()
	byModel := map[string]store.Amount{}
	for _, account := range accounts {
		spent := account.Between(v.Month, end)
		byModel[account.Model] = byModel[account.Model].Plus(spent)
		total = total.Minus(spent)
	}
	byModel[NoModel] = total

	for model, spent := range byModel {
		if part := partOf(spent); spent != (store.Amount{}) {
			part.Model = model
			parts = append(parts, part)
		}
	}
	slices.SortFunc(parts, func(a, b Part) int {
		return cmp.Or(cmp.Compare(b.Cost, a.Cost), cmp.Compare(b.Tokens, a.Tokens), cmp.Compare(a.Model, b.Model))
	})
	return parts
}
