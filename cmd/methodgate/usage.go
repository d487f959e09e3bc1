package main

import (
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"methodgate/internal/usage/bill"
	"methodgate/internal/usage/store"
)

func (p process) usageCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "usage",
		Short: "Show what each key and user has spent",
		Long: "Show the tokens and dollars that each private or per-user key, and each user, has spent in the period\n" +
			"of each budget, or else this month. It reads METHODGATE_STATE_DIR, with the sidecar running or not.",
		Example: "  methodgate usage\n  methodgate usage --key alice --by day\n  methodgate usage --month 2027-01 --csv",
	}
	only := cmd.Flags().String("key", "", "show only the key with this `NAME`")
	month := cmd.Flags().String("month", "", "show this `MONTH`, one of the last 13, written as 2027-01")
	by := cmd.Flags().String("by", "", "divide the month by `PART`: day or model")
	asCSV := cmd.Flags().Bool("csv", false, "print a month as CSV, with a row for each person")
	completeFlag(cmd, "key", p.keyNames)
	completeFlag(cmd, "by", oneOfWords(string(bill.ByDay), string(bill.ByModel)))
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
		view, err := viewOf(*month, bill.Breakdown(*by), *asCSV, time.Now().In(loaded.TimeZone.Location))
		if err != nil {
			return err
		}
		contents, err := p.readStore(loaded)
		if err != nil {
			return err
		}

		shown := view.Of(loaded.policy.Load(), contents)
		if cmd.Flag("key").Changed {
			shown = slices.DeleteFunc(shown, func(key bill.Key) bool { return key.Key != *only })
			if _, err := loaded.keyNamed(*only); err != nil && len(shown) == 0 {
				return err
			}
		}
		if len(shown) == 0 {
			p.warn("tokens are counted only for keys with sessions: private or per-user")
		}
		for _, caveat := range view.Caveats(shown, contents) {
			p.warn(caveat)
		}

		switch {
		case *asJSON:
			return printJSON(p.stdout, shown)
		case *asCSV:
			return view.WriteCSV(p.stdout, shown)
		}
		return printUsage(p.stdout, shown, view)
	}
	return cmd
}

// viewOf reads the flags. With none of them, it shows each budget's period.
func viewOf(month string, by bill.Breakdown, forCSV bool, now time.Time) (bill.View, error) {
	if by != "" && by != bill.ByDay && by != bill.ByModel {
		return bill.View{}, misused("--by: use day or model")
	}
	if month == "" && by == "" && !forCSV {
		return bill.View{Now: now}, nil
	}
	start, err := bill.ParseMonth(month, now)
	if err != nil {
		return bill.View{}, misused("--month: " + err.Error())
	}
	return bill.View{Now: now, Month: start, By: by}, nil
}

// readStore takes a store that is missing for an empty one.
func (p process) readStore(loaded *setup) (store.Contents, error) {
	contents, err := store.Read(loaded.StateDir)
	if !errors.Is(err, fs.ErrNotExist) {
		return contents, err
	}
	if loaded.policy.Load().HasAnyPeople() {
		p.warn("no sidecar has counted in " + loaded.StateDir + " yet; METHODGATE_STATE_DIR names that folder")
	}
	return contents, nil
}
