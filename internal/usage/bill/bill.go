// Package bill arranges the store's totals for the owner: by key and user, and within those by day or by model.
// The usage command and the owner's page both show it. It reads no file.
package bill

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// UnknownName stands for a user or a revoked key whose name the store has never had.
const UnknownName = "(unknown)"

// A Spending is what is shown of one account. Its tokens and its cost are those in the period of
// its first budget in tokens, or else in the month.
type Spending struct {
	store.Report[int64]

	Cost     quota.Money          `json:"cost_usd"`
	Unpriced int64                `json:"unpriced_tokens,omitempty"`
	Budgets  []store.BudgetStatus `json:"budgets,omitempty"`
	Prefix   string               `json:"prefix,omitempty"` // of a person's sessions at the gateway
	Parts    []Part               `json:"parts,omitempty"`  // by day or by model, if the view asks for that

	Main    store.BudgetStatus `json:"-"`
	Account store.Account      `json:"-"`
}

// A Key is one with its users, who are in the order of what they have spent.
type Key struct {
	Key     string `json:"key"`
	Revoked bool   `json:"revoked,omitempty"`
	Spending

	Users []User `json:"users,omitzero"`
}

// A User is one of a per-user key.
type User struct {
	User string `json:"user,omitempty"` // missing if this sidecar has never met them
	Spending
}

// A View says what is shown.
type View struct {
	Now   time.Time // in the zone of the calendar
	Month time.Time // its start; if set, only that month counts
	By    Breakdown // which needs a month

	WithBudgets bool // beside a month; with no month they are always shown
}

// MonthLayout is how a month is written.
const MonthLayout = "2006-01"

// Months returns the starts of those that a store can have, the latest first.
func Months(now time.Time) (starts []time.Time) {
	for start := quota.Month.StartIn(now, now.Location()); len(starts) < store.Months; {
		starts = append(starts, start)
		start = quota.Month.StartIn(start.Add(-time.Second), now.Location())
	}
	return starts
}

// ParseMonth returns the start of a month. An empty text means the present one.
func ParseMonth(text string, now time.Time) (time.Time, error) {
	asked, err := time.Parse("2006-1", cmp.Or(text, now.Format(MonthLayout)))
	if err != nil {
		return time.Time{}, errors.New("use a year and a month, such as 2027-01")
	}
	months := Months(now)
	for _, start := range months {
		if start.Format(MonthLayout) == asked.Format(MonthLayout) {
			return start, nil
		}
	}
	return time.Time{}, errors.New("the store has only " + months[len(months)-1].Format(MonthLayout) + " to " + now.Format(MonthLayout))
}

func (v View) monthEnd() time.Time { return quota.Month.NextIn(v.Month, v.Now.Location()) }

// of takes the accounts by model that go with an account.
func (v View) of(account store.Account, models []store.ModelAccount, budgets quota.Budgets) Spending {
	shown := Spending{Account: account}
	if v.Month.IsZero() || v.WithBudgets {
		shown.Budgets = account.BudgetStatuses(budgets, v.Now)
	}
	if v.Month.IsZero() {
		shown.Main = account.BudgetStatus(budgets.InTokens(), v.Now)
	} else {
		end := v.monthEnd()
		shown.Main = store.BudgetStatus{Budget: quota.Budget{Per: quota.Month}, Spent: account.Between(v.Month, end), Renews: end}
	}
	shown.Report = shown.Main.InTokens()
	shown.Cost = shown.Main.Spent.Cost
	shown.Unpriced = shown.Main.Spent.Unpriced

	switch v.By {
	case ByDay:
		shown.Parts = v.Days(account)
	case ByModel:
		shown.Parts = v.models(models, shown.Main.Spent)
	}
	return shown
}

// Of returns the policy's private and per-user keys, and then each other key that has spent in the period.
func (v View) Of(policy *authz.Policy, contents store.Contents) []Key {
	byKey := map[people.Person][]store.Entry{}
	for _, entry := range contents.Entries {
		byKey[entry.Person.Key()] = append(byKey[entry.Person.Key()], entry)
	}

	all := []Key{}
	shared := map[people.Person]string{} // the names of the keys that are no longer counted
	for key := range policy.Keys() {
		id := people.OfKey(key.Device)
		if !key.Personal() {
			shared[id] = key.Name
			continue
		}
		shown := v.ofKey(key, byKey[id])
		if key.Sessions == authz.Private {
			shown.Prefix = people.New(key.Device, "").String()
		}
		all = append(all, shown)
		delete(byKey, id)
	}

	var former []Key
	for id, entries := range byKey {
		shown := v.ofFormerKey(cmp.Or(shared[id], contents.KeyNames[id], UnknownName), entries)
		shown.Revoked = shared[id] == ""
		if shown.Main.Spent != (store.Amount{}) {
			former = append(former, shown)
		}
	}
	slices.SortFunc(former, func(a, b Key) int { return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(b.Spent, a.Spent)) })
	return append(all, former...)
}

// ofKey leaves out the users who have spent nothing in the period, nor since last month began.
func (v View) ofKey(key *authz.Key, entries []store.Entry) Key {
	var total store.Account
	var models []store.ModelAccount
	users := []User{}
	lastMonth := Months(v.Now)[1]
	for _, entry := range entries {
		if entry.Person == entry.Person.Key() {
			total = entry.Account
			continue
		}
		if v.By == ByModel {
			models = append(models, entry.Models...)
		}
		user := User{User: entry.Name, Spending: v.of(entry.Account, entry.Models, usage.BudgetsOf(key, entry, v.Now))}
		user.Prefix = entry.Person.String()
		if user.Main.Spent != (store.Amount{}) || entry.Since(lastMonth) != (store.Amount{}) {
			users = append(users, user)
		}
	}

	shown := Key{Key: key.Name, Spending: v.of(total, models, key.BudgetsAt(v.Now))}
	if key.Sessions == authz.PerUser {
		slices.SortFunc(users, func(a, b User) int { return cmp.Or(cmp.Compare(b.Spent, a.Spent), cmp.Compare(a.User, b.User)) })
		shown.Users = users
	}
	return shown
}

func (v View) ofFormerKey(name string, entries []store.Entry) Key {
	shown := v.ofKey(&authz.Key{Name: name, Sessions: authz.PerUser}, entries)
	if len(shown.Users) == 1 && shown.Users[0].User == "" { // it was a private key
		shown.Prefix = shown.Users[0].Prefix
		shown.Users = nil
	}
	return shown
}

// Caveats says, a sentence for each, where the keys of a view are not the whole truth.
func (v View) Caveats(keys []Key, contents store.Contents) (caveats []string) {
	date := func(t time.Time) string { return t.In(v.Now.Location()).Format(time.DateOnly) }
	if !v.Month.IsZero() && v.Month.Before(contents.Began) {
		caveats = append(caveats, "the store knows nothing of what was spent before "+date(contents.Began))
	}
	if v.By == ByDay && v.Month.Before(contents.Undivided) {
		const undivided = "until %s an earlier release kept only the totals of an hour, a day, a week and a month, " +
			"so those days are not exact"
		caveats = append(caveats, fmt.Sprintf(undivided, date(contents.Undivided)))
	}

	lacksModel := func(key Key) bool {
		return slices.ContainsFunc(key.Parts, func(part Part) bool { return part.Model == NoModel })
	}
	if slices.ContainsFunc(keys, lacksModel) {
		caveats = append(caveats, "earlier releases did not keep the model, so what they have counted is under "+NoModel)
	}
	for _, key := range keys {
		if key.Unpriced > 0 {
			caveats = append(caveats, fmt.Sprintf("%d tokens of the key %q had no price, and are not in its cost: "+
				"the sidecar's log names each model that needs a cost in models.providers", key.Unpriced, key.Key))
		}
	}
	return caveats
}
