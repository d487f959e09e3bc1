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
	Key string `json:"key"`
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
		keys := slices.DeleteFunc(slices.Collect(loaded.policy.Load().Keys()), func(key *authz.Key) bool { return !key.Personal() })
		if cmd.Flag("key").Changed {
			key, err := loaded.keyNamed(*only)
			if err != nil {
				return err
			}
			keys = []*authz.Key{key}
		}
		if len(keys) == 0 || !keys[0].Personal() {
			p.warn("tokens are counted only for keys with sessions: private or per-user")
			keys = nil
		}
		entries, err := store.Read(loaded.StateDir)
		if errors.Is(err, fs.ErrNotExist) && keys != nil {
			p.warn("no sidecar has counted in " + loaded.StateDir + " yet; METHODGATE_STATE_DIR names that folder")
		} else if err != nil && keys != nil {
			return err
		}
		shown := usageOf(keys, entries, periods)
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
			p.warn(fmt.Sprintf("%d tokens of the key %q had no known price, and were charged $100 a million: "+
				"methodgate doctor names each model that needs a cost in models.providers", key.Unpriced, key.Key))
		}
	}
}

// budgetsOf returns a user's own. Only the provider knows their groups, so the store has the one that chose their rule.
func budgetsOf(key *authz.Key, entry store.Entry) quota.Budgets {
	user := userOf(key, entry.User)
	if group := entry.Rule.Group(); group != "" {
		user.Groups = []string{group}
	}
	return key.LimitsFor(user).Budgets
}

// usageOf puts each key's users in the order of what they have spent.
func usageOf(keys []*authz.Key, entries []store.Entry, periods view) []keyUsage {
	byKey := map[people.Person][]store.Entry{}
	for _, entry := range entries {
		byKey[entry.Person.Key()] = append(byKey[entry.Person.Key()], entry)
	}
	all := []keyUsage{}
	for _, key := range keys {
		id := people.OfKey(key.Device)
		shown := keyUsage{Key: key.Name, spending: periods.of("", key.Budgets)}
		if key.Sessions == authz.PerUser {
			shown.Users = []userUsage{}
		}
		for _, entry := range byKey[id] {
			if entry.Person == id {
				shown.spending = periods.of(entry.Account, key.Budgets)
			} else if key.Sessions == authz.PerUser {
				user := userUsage{User: entry.User, spending: periods.of(entry.Account, budgetsOf(key, entry))}
				user.Prefix = entry.Person.String()
				shown.Users = append(shown.Users, user)
			}
		}
		if key.Sessions == authz.Private {
			shown.Prefix = people.New(key.Device, "").String()
		}
		slices.SortFunc(shown.Users, func(a, b userUsage) int { return cmp.Or(cmp.Compare(b.Spent, a.Spent), cmp.Compare(a.User, b.User)) })
		all = append(all, shown)
	}
	return all
}
