package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// A spending is what usage shows of one account. Its tokens and its cost are those in the period of
// its first budget in tokens, or else in the month.
type spending struct {
	store.Report[int64]
	Cost     quota.Money          `json:"cost_usd"`
	Unpriced int64                `json:"unpriced_tokens,omitempty"`
	Budgets  []store.BudgetStatus `json:"budgets,omitempty"`
	Prefix   string               `json:"prefix,omitempty"` // of a person's sessions at the gateway

	main store.BudgetStatus
}

type keyUsage struct {
	Key     string `json:"key"`
	Revoked bool   `json:"revoked,omitempty"`
	spending
	Users []userUsage `json:"users,omitzero"`
}

type userUsage struct {
	User string `json:"user,omitempty"` // missing if this sidecar has never met them
	spending
}

// A view says which periods usage shows.
type view struct {
	now   time.Time // in the zone of the calendar
	month time.Time // if set, only that month counts, and no budget
}

func (v view) of(account store.Account, budgets quota.Budgets) spending {
	shown := spending{main: account.BudgetStatus(budgets.InTokens(), v.now), Budgets: account.BudgetStatuses(budgets, v.now)}
	if !v.month.IsZero() {
		shown = spending{main: account.BudgetStatus(quota.Budget{}, v.month)}
		shown.main.Spent = account.Between(quota.Month.StartIn(v.month, v.now.Location()), shown.main.Renews)
	}
	shown.Report = shown.main.InTokens()
	shown.Cost = shown.main.Spent.Cost
	shown.Unpriced = shown.main.Spent.Unpriced
	return shown
}

// viewOf reads --month, which is empty for the present.
func viewOf(month string, forCSV bool, now time.Time) (view, error) {
	if month == "" && !forCSV {
		return view{now: now}, nil
	}
	first, err := time.ParseInLocation("2006-1", cmp.Or(month, now.Format("2006-01")), now.Location())
	if err != nil {
		return view{}, misused("--month: use a year and a month, such as 2027-01")
	}
	asked := first.AddDate(0, 0, 14)
	lastMonth := quota.Month.StartIn(now, now.Location()).AddDate(0, 0, -1)
	if asked.Before(quota.Month.StartIn(lastMonth, now.Location())) || asked.After(quota.Month.NextIn(now, now.Location())) {
		return view{}, misused("--month: the store has only " + lastMonth.Format("2006-01") + " and " + now.Format("2006-01"))
	}
	return view{now: now, month: asked}, nil
}

func (p process) usageCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "usage",
		Short: "Show what each key and user has spent",
		Long: "Show the tokens and dollars that each private or per-user key, and each user, has spent in the period\n" +
			"of each budget, or else this month. It reads METHODGATE_STATE_DIR, with the sidecar running or not.",
		Example: "  methodgate usage\n  methodgate usage --key storefront --json\n  methodgate usage --month 2027-01 --csv",
	}
	only := cmd.Flags().String("key", "", "show only the key with this `NAME`")
	month := cmd.Flags().String("month", "", "show this `MONTH` or the last, written as 2027-01")
	asCSV := cmd.Flags().Bool("csv", false, "print a month as CSV, with a row for each person")
	completeFlag(cmd, "key", p.keyNames)
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *asCSV && *asJSON {
			return misused("give --csv or --json, not both")
		}
		loaded, err := p.loadKeys(*file)
		if err != nil {
			return err
		}
		periods, err := viewOf(*month, *asCSV, time.Now().In(loaded.TimeZone.Location))
		if err != nil {
			return err
		}
		keys := slices.Collect(loaded.policy.Load().Keys())
		counts := slices.ContainsFunc(keys, (*authz.Key).Personal)
		entries, err := store.Read(loaded.StateDir)
		if errors.Is(err, fs.ErrNotExist) && counts {
			p.warn("no sidecar has counted in " + loaded.StateDir + " yet; METHODGATE_STATE_DIR names that folder")
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		shown := usageOf(keys, entries, periods)
		if cmd.Flag("key").Changed {
			shown = slices.DeleteFunc(shown, func(key keyUsage) bool { return key.Key != *only })
			if _, err := loaded.keyNamed(*only); err != nil && len(shown) == 0 {
				return err
			}
		}
		if len(shown) == 0 {
			p.warn("tokens are counted only for keys with sessions: private or per-user")
		}
		p.warnOfUnpriced(shown)
		switch {
		case *asJSON:
			return printJSON(p.stdout, shown)
		case *asCSV:
			return printCSV(p.stdout, shown, periods.month.Format("2006-01"))
		}
		return printUsage(p.stdout, shown, loaded.TimeZone.String())
	}
	return cmd
}

func (p process) warnOfUnpriced(keys []keyUsage) {
	for _, key := range keys {
		if key.Unpriced > 0 {
			p.warn(fmt.Sprintf("%d tokens of the key %q had no price, and are not in its cost: "+
				"the sidecar's log names each model that needs a cost in models.providers", key.Unpriced, key.Key))
		}
	}
}

// usageOf returns the policy's private and per-user keys, and then each other key that has spent in the period.
func usageOf(keys []*authz.Key, entries []store.Entry, periods view) []keyUsage {
	byKey := map[people.Person][]store.Entry{}
	for _, entry := range entries {
		byKey[entry.Person.Key()] = append(byKey[entry.Person.Key()], entry)
	}
	all := []keyUsage{}
	shared := map[people.Person]string{} // the names of the keys that are no longer counted
	for _, key := range keys {
		id := people.OfKey(key.Device)
		if !key.Personal() {
			shared[id] = key.Name
			continue
		}
		shown := periods.ofKey(key, byKey[id])
		if key.Sessions == authz.Private {
			shown.Prefix = people.New(key.Device, "").String()
		}
		all = append(all, shown)
		delete(byKey, id)
	}
	var former []keyUsage
	for id, entries := range byKey {
		if shown := periods.ofFormerKey(shared[id], entries); shown.main.Spent != (store.Amount{}) {
			former = append(former, shown)
		}
	}
	slices.SortFunc(former, func(a, b keyUsage) int { return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(b.Spent, a.Spent)) })
	return append(all, former...)
}

// ofKey puts a key's users in the order of what they have spent.
func (v view) ofKey(key *authz.Key, entries []store.Entry) keyUsage {
	shown := keyUsage{Key: key.Name, spending: v.of("", key.Budgets)}
	if key.Sessions == authz.PerUser {
		shown.Users = []userUsage{}
	}
	for _, entry := range entries {
		if entry.Person == entry.Person.Key() {
			shown.spending = v.of(entry.Account, key.Budgets)
		} else if key.Sessions == authz.PerUser {
			user := userUsage{User: entry.Name, spending: v.of(entry.Account, key.LimitsFor(usage.UserOf(key, entry.Name, entry.Rule)).Budgets)}
			user.Prefix = entry.Person.String()
			shown.Users = append(shown.Users, user)
		}
	}
	slices.SortFunc(shown.Users, func(a, b userUsage) int { return cmp.Or(cmp.Compare(b.Spent, a.Spent), cmp.Compare(a.User, b.User)) })
	return shown
}

// ofFormerKey shows a key that is no longer counted. name is the one in the policy, and empty if the key is revoked.
func (v view) ofFormerKey(name string, entries []store.Entry) keyUsage {
	shown := v.ofKey(&authz.Key{Name: name, Sessions: authz.PerUser}, entries)
	shown.Revoked = name == ""
	for _, entry := range entries {
		if entry.Person == entry.Person.Key() {
			shown.Key = cmp.Or(name, entry.Name, unknownName)
		}
	}
	if len(shown.Users) == 1 && shown.Users[0].User == "" { // it was a private key
		shown.Prefix = shown.Users[0].Prefix
		shown.Users = nil
	}
	return shown
}
