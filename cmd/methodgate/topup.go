package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/policyfile"
	"methodgate/internal/confine/people"
	"methodgate/internal/usage"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

func (p process) topUpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "topup KEY_NAME AMOUNT",
		Short: "Give a key or a user more, until their budget renews",
		Long: "Add an amount to each budget of that unit, until each renews. It is written to the policy file,\n" +
			"so it holds at every sidecar that reads that. What has been spent stays on the bill.",
		Example: "  methodgate topup alice '$2'\n  methodgate topup staff --user ben@example.com 50k",

		ValidArgsFunction: p.keyOperand,
	}
	user := userFlag(cmd)
	file := fileFlag(cmd)
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 {
			return misused("expected an AMOUNT; if a shell has eaten its $, put it in single quotes, as in '$2'")
		}
		return checkOperands(cmd, args)
	}

	cmd.RunE = func(_ *cobra.Command, args []string) error {
		amount, err := quota.ParseAllowance(args[1])
		if err != nil {
			return misused("the amount: " + strings.Replace(err.Error(), "'$5/month'", "'$2'", 1) + "; use one such as '$2' or 50k")
		}
		name, err := user()
		if err != nil {
			return err
		}
		loaded, key, err := p.loadKey(*file, args[0])
		if err != nil {
			return err
		}
		entry, err := p.entryToTopUp(loaded, key, name)
		if err != nil {
			return err
		}
		now := time.Now().In(loaded.TimeZone.Location)
		if err := checkTopUp(key, entry, amount, now); err != nil {
			return err
		}

		saved, err := p.editKeys(*file, policyfile.TopUp(key.Name, name, quota.TopUp{Allowance: amount, At: now}))
		if err != nil {
			return err
		}
		fmt.Fprintf(p.stderr, "Added %s in %s. It counts once the sidecar reads the file.\n", amount, saved.PolicyFile)
		for _, status := range entry.BudgetStatuses(usage.BudgetsOf(saved.policy.Load().KeyNamed(key.Name), entry, now), now) {
			fmt.Fprintf(p.stdout, "%s; it renews on %s\n", status, status.Renews.Format("2 January 2006 at 15:04 MST"))
		}
		return nil
	}
	return cmd
}

// userFlag declares --user, and returns what reads it. An empty one, as from an unset shell variable, must not mean the whole key.
func userFlag(cmd *cobra.Command) func() (string, error) {
	user := cmd.Flags().String("user", "", "only the user with this `NAME`, of a per-user key")
	return func() (string, error) {
		if cmd.Flag("user").Changed && (*user == "" || *user != strings.TrimSpace(*user)) {
			return "", misused("--user: it is empty, or has a space at one end")
		}
		return *user, nil
	}
}

// entryToTopUp returns what the store has of a key or of one of its users, or an entry with nothing spent.
func (p process) entryToTopUp(loaded *setup, key *authz.Key, user string) (store.Entry, error) {
	wanted := store.Entry{Person: people.OfKey(key.Device)}
	if user != "" && key.Sessions != authz.PerUser {
		return wanted, misused("--user needs a key with sessions: per-user")
	}
	if user != "" {
		wanted = store.Entry{Person: people.New(key.Device, user), Name: user}
	}

	contents, unread := p.readStore(loaded)
	if unread != nil {
		p.warn("cannot show what has been spent: " + unread.Error())
	}
	for _, entry := range contents.Entries {
		isOfKey := entry.Person.Key() == wanted.Person.Key() && entry.Person != entry.Person.Key()
		if entry.Person == wanted.Person || isOfKey && user != "" && key.SignIn != nil && strings.EqualFold(entry.Name, user) {
			return entry, nil
		}
	}
	if user != "" && unread == nil {
		p.warn("no user of that name has spent anything here: see that it is spelt as in methodgate usage")
	}
	return wanted, nil
}

// checkTopUp refuses one that would change nothing.
func checkTopUp(key *authz.Key, entry store.Entry, amount quota.Allowance, now time.Time) error {
	budgets := usage.BudgetsOf(key, entry, now)
	isKeys := entry.Person == entry.Person.Key()
	mayHaveGroup := !isKeys && entry.Account == "" && hasGroupRules(key) // which only their first run will tell
	switch {
	case slices.ContainsFunc(budgets, amount.Fits), mayHaveGroup && slices.ContainsFunc(key.AllBudgets(), amount.Fits):
		return nil
	case budgets.HasDollars():
		return errors.New("their budgets are in dollars: give an amount such as '$2', in single quotes")
	case len(budgets) > 0:
		return errors.New("their budgets are in tokens: give an amount such as 50k")
	case isKeys && key.Budgeted():
		return errors.New("that key has budgets only for its users: name one with --user")
	}
	return errors.New("they have no budget, so there is nothing to top up")
}
