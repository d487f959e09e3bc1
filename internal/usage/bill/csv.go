package bill

import (
	"encoding/csv"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"methodgate/internal/usage/store"
)

// WriteCSV has a row for each person, or for each of their parts, so that a column's sum is the bill. The view needs a month.
func (v View) WriteCSV(w io.Writer, keys []Key) error {
	header := []string{"month", "key", "user", "prefix", "tokens", "cost_usd", "unpriced_tokens", "revoked"}
	if v.By != "" {
		header = append(header, string(v.By))
	}

	records := [][]string{header}
	add := func(key Key, user User, spent store.Amount, label string) {
		record := []string{v.Month.Format(MonthLayout), asText(key.Key), asText(user.User), user.Prefix}
		record = append(record, strconv.FormatInt(spent.Tokens, 10), spent.Cost.Decimal(), strconv.FormatInt(spent.Unpriced, 10))
		record = append(record, strconv.FormatBool(key.Revoked), label)
		records = append(records, record[:len(header)])
	}
	for _, key := range keys {
		users := key.Users
		if users == nil {
			users = []User{{Spending: key.Spending}}
		}
		rest := key.Main.Spent
		for _, user := range users {
			rest = rest.Minus(user.Main.Spent)
			if v.By == "" {
				add(key, user, user.Main.Spent, "")
			}
			for _, part := range user.Parts {
				add(key, user, part.Amount(), part.Day+asText(part.Model))
			}
		}
		if rest != (store.Amount{}) { // of users for whom the store had no room
			add(key, User{}, rest, "")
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
