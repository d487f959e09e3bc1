package main

import (
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/text/width"

	"methodgate/internal/usage/bill"
	"methodgate/internal/usage/quota"
	"methodgate/internal/usage/store"
)

const (
	tableWidth = 100
	columnGap  = 2
)

// printUsage has a line for each budget, or for each part. A key's users follow it, indented.
func printUsage(w io.Writer, keys []bill.Key, view bill.View) error {
	rows := [][]string{{"KEY, USER", "TOKENS", "COST", "BUDGET", "USED", "RENEWS"}}
	rowsOf := budgetRows
	if view.By != "" {
		rows = [][]string{{"KEY, USER", strings.ToUpper(string(view.By)), "TOKENS", "COST"}}
		rowsOf = partRows
	}
	for _, key := range keys {
		if key.Revoked {
			key.Key += " (revoked)"
		}
		rows = append(rows, rowsOf(key.Key, key.Spending)...)
		for _, user := range key.Users {
			name := strconv.Quote(user.User) // which escapes whatever could move a cursor or turn the text round
			if user.User == "" {
				name = bill.UnknownName
			}
			rows = append(rows, rowsOf("  "+name, user.Spending)...)
		}
	}
	_, err := fmt.Fprintf(w, "%s\nDays and times are in %s.\n", layOut(rows), view.Now.Location())
	return err
}

func budgetRows(name string, spent bill.Spending) (rows [][]string) {
	statuses := spent.Budgets
	if len(statuses) == 0 {
		statuses = []store.BudgetStatus{spent.Main}
	}
	for _, status := range statuses {
		budget := cmp.Or(status.Budget.Base().String(), "-")
		if added := status.Budget.Added; added != (quota.Allowance{}) {
			budget += " +" + added.String()
		}
		renews := status.Renews.Format("2006-01-02 15:04")
		rows = append(rows, []string{name, strconv.FormatInt(status.Spent.Tokens, 10), costOf(status.Spent), budget, bar(status), renews})
	}
	return rows
}

func partRows(name string, spent bill.Spending) (rows [][]string) {
	const longestLabel = 40
	for _, part := range spent.Parts {
		label := strings.Trim(strconv.Quote(part.Label()), `"`)
		rows = append(rows, []string{name, shorten(label, longestLabel), strconv.FormatInt(part.Tokens, 10), costOf(part.Amount())})
	}
	return rows
}

// costOf shows cents, or more decimals for less than a dime. A plus says that some tokens had no price.
func costOf(spent store.Amount) string {
	cost := fmt.Sprintf("$%.2f", spent.Cost.Dollars())
	if spent.Cost > 0 && spent.Cost < quota.Dollar/10 {
		cost = fmt.Sprintf("$%.4f", max(spent.Cost.Dollars(), 0.0001))
	}
	if spent.Unpriced > 0 {
		cost += "+"
	}
	return cost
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

// layOut returns rows as a table. It shortens the first column until that fits.
func layOut(rows [][]string) string {
	const leastName = 12
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], columnsOf(cell))
		}
	}
	room := tableWidth
	for _, other := range widths[1:] {
		room -= other + columnGap
	}
	widths[0] = min(widths[0], max(room, leastName))

	var table strings.Builder
	for _, row := range rows {
		var line strings.Builder
		for i, cell := range row {
			cell = shorten(cell, widths[i])
			line.WriteString(cell + strings.Repeat(" ", widths[i]-columnsOf(cell)+columnGap))
		}
		table.WriteString(strings.TrimRight(line.String(), " ") + "\n")
	}
	return table.String()
}

// shorten cuts the middle out of a text, since names often differ only at one end.
func shorten(text string, columns int) string {
	runes := []rune(text)
	for keep := min(len(runes), columns); columnsOf(text) > columns; keep-- {
		text = string(runes[:(keep+1)/2]) + "…" + string(runes[len(runes)-keep/2:])
	}
	return text
}

// columnsOf returns how wide a text is on a terminal.
func columnsOf(text string) (columns int) {
	for _, r := range text {
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			columns++
		}
		if !unicode.Is(unicode.Mn, r) {
			columns++
		}
	}
	return columns
}
