// Package quota has the amounts that a policy allows in a period: rates of requests, and budgets of tokens or money.
package quota

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A Period is a part of the calendar. A week starts on Monday.
type Period string

// The periods.
const (
	Hour  Period = "hour"
	Day   Period = "day"
	Week  Period = "week"
	Month Period = "month"
)

// StartIn returns the first instant of the period that has t in it, by the calendar of a time zone.
func (p Period) StartIn(t time.Time, zone *time.Location) time.Time { return p.boundary(t.In(zone), 0) }

// NextIn returns the first instant after the period that has t in it.
func (p Period) NextIn(t time.Time, zone *time.Location) time.Time { return p.boundary(t.In(zone), 1) }

// boundary returns the start of the period that comes the given number after the one with t in it.
func (p Period) boundary(t time.Time, later int) time.Time {
	year, month, day := t.Date()
	switch p {
	case Hour: // not by the clock's face, which shows one hour twice in a year
		_, offset := t.Zone()
		shift := time.Duration(offset) * time.Second
		return t.Add(shift).Truncate(time.Hour).Add(time.Duration(later)*time.Hour - shift)
	case Day:
		return midnight(year, month, day+later, t.Location())
	case Week:
		sinceMonday := (int(t.Weekday()) + 6) % 7
		return midnight(year, month, day-sinceMonday+7*later, t.Location())
	case Month:
	}
	return midnight(year, month+time.Month(later), 1, t.Location())
}

// midnight returns a day's first instant. Where summer time changes at midnight, 00:00 comes
// never or twice, and [time.Date] may choose an instant of the day before, or the second.
func midnight(year int, month time.Month, day int, zone *time.Location) time.Time {
	date := time.Date(year, month, day, 12, 0, 0, 0, zone).Day()
	start := time.Date(year, month, day, 0, 0, 0, 0, zone)
	if start.Day() != date {
		return start.Add(time.Hour)
	}
	if earlier := start.Add(-time.Hour); earlier.Day() == date {
		return earlier
	}
	return start
}

// Money is an amount in billionths of a US dollar.
type Money int64

// Dollar is one US dollar.
const Dollar Money = 1e9

// Decimal returns the amount in dollars, exactly.
func (m Money) Decimal() string {
	text := fmt.Sprintf("%d.%09d", m/Dollar, m%Dollar)
	return strings.TrimSuffix(strings.TrimRight(text, "0"), ".")
}

// String returns the amount with its sign, exactly, and with cents unless it is whole.
func (m Money) String() string {
	if _, decimals, _ := strings.Cut(m.Decimal(), "."); len(decimals) == 1 {
		return "$" + m.Decimal() + "0"
	}
	return "$" + m.Decimal()
}

// Dollars returns the amount as nearly as a float can.
func (m Money) Dollars() float64 { return float64(m) / float64(Dollar) }

// MarshalJSON writes a number of dollars.
func (m Money) MarshalJSON() ([]byte, error) { return []byte(m.Decimal()), nil }

// A Budget is a number of model tokens, or an amount of money, in a period. The zero value is no limit.
type Budget struct {
	Tokens int64
	Per    Period
	Cost   Money // in place of Tokens

	Added Allowance // of those, what top-ups have added for this period
}

// Covers reports whether whoever keeps to another budget keeps to this one too.
func (b Budget) Covers(other Budget) bool {
	sameUnit := (b.Cost == 0) == (other.Cost == 0)
	return sameUnit && b.Per == other.Per && other.Cost <= b.Cost && other.Tokens <= b.Tokens
}

// String returns the budget as the policy file writes it, or "" if there is no limit.
func (b Budget) String() string {
	if b.Cost == 0 && b.Tokens == 0 {
		return ""
	}
	return Allowance{Tokens: b.Tokens, Cost: b.Cost}.String() + "/" + string(b.Per)
}

// Base returns the budget without its top-ups.
func (b Budget) Base() Budget {
	return Budget{Tokens: b.Tokens - b.Added.Tokens, Cost: b.Cost - b.Added.Cost, Per: b.Per}
}

// Budgets must each have room for a run to start. None is no limit.
type Budgets []Budget

// HasDollars reports whether any of the budgets is in dollars.
func (b Budgets) HasDollars() bool {
	return slices.ContainsFunc(b, func(budget Budget) bool { return budget.Cost > 0 })
}

// String lists the budgets as the policy file writes them.
func (b Budgets) String() string {
	var texts []string
	for _, budget := range b {
		texts = append(texts, budget.String())
	}
	return strings.Join(texts, ", ")
}

// InTokens returns the first budget that is in tokens, or the zero value.
func (b Budgets) InTokens() Budget {
	for _, budget := range b {
		if budget.Tokens > 0 {
			return budget
		}
	}
	return Budget{}
}

// ParseBudget reads a budget such as $5/month or 50k/day. Its error names the cause, and never repeats the text.
func ParseBudget(text string) (Budget, error) {
	parsed, err := parseQuantity(text)
	if err != nil {
		return Budget{}, err
	}
	var budget Budget
	switch parsed.period {
	case "h", "hr", "hour":
		budget.Per = Hour
	case "d", "day":
		budget.Per = Day
	case "w", "wk", "week":
		budget.Per = Week
	case "mo", "month":
		budget.Per = Month
	case "m":
		return budget, errors.New("m could be a minute or a month")
	default:
		return budget, errors.New("a budget has no such period")
	}
	amount, err := parsed.allowance()
	budget.Tokens = amount.Tokens
	budget.Cost = amount.Cost
	return budget, err
}
