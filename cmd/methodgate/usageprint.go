package main

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf8"

	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

// unknownName stands for a user or a revoked key whose name the store has never had.
const unknownName = "(unknown)"

// printUsage has a line for each budget. The user's name is last, where its width moves no column.
func printUsage(w io.Writer, keys []keyUsage, zone string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "KEY\tTOKENS\tCOST\tBUDGET\tUSED\tRENEWS (%s)\tPREFIX\tUSER\n", zone)
	rows := func(key string, spent spending, user string) {
		statuses := spent.Budgets
		if len(statuses) == 0 {
			statuses = []store.BudgetStatus{spent.main}
		}
		for _, status := range statuses {
			budget := cmp.Or(status.Budget.String(), "-")
			renews := status.Renews.Format("2006-01-02 15:04")
			cost := rounded(status.Spent.Cost)
			if status.Spent.Unpriced > 0 {
				cost += fmt.Sprintf(" + %d unpriced", status.Spent.Unpriced)
			}
			fmt.Fprintf(table, "%s\t%d\t%s\t%s\t", key, status.Spent.Tokens, cost, budget)
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", bar(status), renews, cmp.Or(spent.Prefix, "-"), user)
		}
	}
	for _, key := range keys {
		if key.Revoked {
			key.Key += " (revoked)"
		}
		rows(key.Key, key.spending, "(all)")
		for _, user := range key.Users {
			name := strconv.Quote(user.User) // which escapes whatever could move a cursor or turn the text round
			if user.User == "" {
				name = unknownName
			}
			rows(key.Key, user.spending, name)
		}
	}
	return table.Flush()
}

// rounded shows cents, or more decimals for less than a dime.
func rounded(cost quota.Money) string {
	if cost > 0 && cost < quota.Dollar/10 {
		return fmt.Sprintf("$%.4f", max(cost.Dollars(), 0.0001))
	}
	return fmt.Sprintf("$%.2f", cost.Dollars())
}

func bar(status store.BudgetStatus) string {
	if status.Budget.String() == "" {
		return "-"
	}
	const width = 10
	share := status.Share()
	filled := int(min(share, 1) * width)
	return fmt.Sprintf("[%s%s] %3d%%", strings.Repeat("#", filled), strings.Repeat(".", width-filled), int64(share*100))
}

// printCSV has a row for each person, so that a column's sum is the bill.
func printCSV(w io.Writer, keys []keyUsage, month string) error {
	records := [][]string{{"month", "key", "user", "prefix", "tokens", "cost_usd", "unpriced_tokens", "revoked"}}
	add := func(key keyUsage, user string, spent spending) {
		amount := spent.main.Spent
		tokens := strconv.FormatInt(amount.Tokens, 10)
		unpriced := strconv.FormatInt(amount.Unpriced, 10)
		revoked := strconv.FormatBool(key.Revoked)
		record := []string{month, asText(key.Key), asText(user), spent.Prefix, tokens, amount.Cost.Decimal(), unpriced, revoked}
		records = append(records, record)
	}
	for _, key := range keys {
		if key.Users == nil {
			add(key, "", key.spending)
		}
		for _, user := range key.Users {
			add(key, user.User, user.spending)
		}
	}
	return csv.NewWriter(w).WriteAll(records)
}

// lookalike matches a name that starts with a letter, and that a spreadsheet would still not take for text.
var lookalike = regexp.MustCompile(`(?i)^(true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ ./-]*\d.*)$`)

// asText keeps a spreadsheet from reading a name as a formula, a number or a date. In some
// countries it also starts a new cell at a semicolon, whatever the quotes.
func asText(name string) string {
	quoted := strconv.Quote(name) // as in the table
	name = strings.NewReplacer(`\"`, `"`, ";", ";'").Replace(quoted[1 : len(quoted)-1])
	if first, _ := utf8.DecodeRuneInString(name); name == "" || unicode.IsLetter(first) && !lookalike.MatchString(name) {
		return name
	}
	return "'" + name
}
