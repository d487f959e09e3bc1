package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/internal/people"
	"methodgate/internal/totals"
)

// A keyUsage is what usage shows of one key.
type keyUsage struct {
	Key string `json:"key"`
	totals.Standing
	Users []userUsage `json:"users,omitzero"`
}

type userUsage struct {
	User   string `json:"user,omitempty"` // missing if this sidecar has never met them
	Prefix string `json:"prefix"`         // of their sessions at the gateway
	totals.Standing
}

func (p process) usageCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "usage",
		Short: "Show the tokens that each key and user has spent",
		Long: "Show the model tokens that each private or per-user key, and each user, has spent in the period\n" +
			"of its budget, or else this month. It reads METHODGATE_STATE_DIR, with the sidecar running or not.",
		Example: "  methodgate usage\n  methodgate usage --key storefront --json",
	}
	only := cmd.Flags().String("key", "", "show only the key with this `NAME`")
	completeFlag(cmd, "key", p.keyNames)
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		loaded, err := p.loadKeys(*file)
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
		entries, err := totals.Read(loaded.StateDir)
		if errors.Is(err, fs.ErrNotExist) && keys != nil {
			p.warn("no sidecar has counted in " + loaded.StateDir + " yet; METHODGATE_STATE_DIR names that folder")
		} else if err != nil && keys != nil {
			return err
		}
		shown := usageOf(keys, entries, time.Now())
		if *asJSON {
			return printJSON(p.stdout, shown)
		}
		return printUsage(p.stdout, shown)
	}
	return cmd
}

// usageOf puts each key's users in the order of what they have spent.
func usageOf(keys []*authz.Key, entries []totals.Entry, now time.Time) []keyUsage {
	byKey := map[people.Person][]totals.Entry{}
	for _, entry := range entries {
		byKey[entry.Person.Key()] = append(byKey[entry.Person.Key()], entry)
	}
	all := []keyUsage{}
	for _, key := range keys {
		id := people.OfKey(key.Device)
		shown := keyUsage{Key: key.Name, Standing: totals.Account{}.Standing(key.Budget, now)}
		if key.Sessions == authz.PerUser {
			shown.Users = []userUsage{}
		}
		for _, entry := range byKey[id] {
			if entry.Person == id {
				shown.Standing = entry.Standing(key.Budget, now)
			} else if key.Sessions == authz.PerUser {
				user := userUsage{User: entry.User, Prefix: entry.Person.String(), Standing: entry.Standing(key.UserBudget, now)}
				shown.Users = append(shown.Users, user)
			}
		}
		slices.SortFunc(shown.Users, func(a, b userUsage) int { return cmp.Or(cmp.Compare(b.Spent, a.Spent), cmp.Compare(a.User, b.User)) })
		all = append(all, shown)
	}
	return all
}

// printUsage has the user's name last, where its width moves no column.
func printUsage(w io.Writer, keys []keyUsage) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "KEY\tSPENT\tBUDGET\tUSED\tRENEWS (UTC)\tUSER")
	row := func(key string, standing totals.Standing, user string) {
		budget := cmp.Or(authz.Budget{Tokens: standing.Budget, Per: standing.Period}.String(), "-")
		renews := standing.Renews.Format("2006-01-02 15:04")
		fmt.Fprintf(table, "%s\t%d\t%s\t%s\t%s\t%s\n", key, standing.Spent, budget, bar(standing), renews, user)
	}
	for _, key := range keys {
		row(key.Key, key.Standing, "(all)")
		for _, user := range key.Users {
			name := strconv.Quote(user.User) // which escapes whatever could move a cursor or turn the text round
			if user.User == "" {
				name = "(" + user.Prefix + ")"
			}
			row(key.Key, user.Standing, name)
		}
	}
	return table.Flush()
}

func bar(standing totals.Standing) string {
	if standing.Budget == 0 {
		return "-"
	}
	const width = 10
	share := float64(standing.Spent) / float64(standing.Budget)
	filled := int(min(share, 1) * width)
	return fmt.Sprintf("[%s%s] %3d%%", strings.Repeat("#", filled), strings.Repeat(".", width-filled), int64(share*100))
}
