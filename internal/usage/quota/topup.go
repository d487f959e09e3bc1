package quota

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// An Allowance is a number of tokens, or an amount of money.
type Allowance struct {
	Tokens int64
	Cost   Money // in place of Tokens
}

// maxAllowance leaves room in an int64 for the sum of two.
const maxAllowance = 1e18

// String returns the allowance as the policy file writes it.
func (a Allowance) String() string {
	switch {
	case a.Cost > 0:
		return a.Cost.String()
	case a.Tokens >= 1e6 && a.Tokens%1e4 == 0:
		decimals := strings.TrimRight(fmt.Sprintf(".%06d", a.Tokens%1e6), "0")
		return strconv.FormatInt(a.Tokens/1e6, 10) + strings.TrimSuffix(decimals, ".") + "M"
	case a.Tokens%1e3 == 0:
		return strconv.FormatInt(a.Tokens/1e3, 10) + "k"
	}
	return strconv.FormatInt(a.Tokens, 10)
}

// ParseAllowance reads an amount such as $2 or 50k. Its error names the cause, and never repeats the text.
func ParseAllowance(text string) (Allowance, error) {
	if strings.Contains(text, "/") {
		return Allowance{}, errors.New("it takes no period, and lasts until each budget renews")
	}
	parsed, err := parseQuantity(text + "/day")
	if err != nil {
		return Allowance{}, err
	}
	return parsed.allowance()
}

func (q quantity) allowance() (Allowance, error) {
	switch q.unit {
	case "requests":
		return Allowance{}, errors.New("requests are limited by rate")
	case "usd":
		billionths, err := q.count(int64(Dollar), maxAllowance)
		return Allowance{Cost: Money(billionths)}, err
	}
	tokens, err := q.count(1, maxAllowance)
	return Allowance{Tokens: tokens}, err
}

// Fits reports whether the allowance is in a budget's unit.
func (a Allowance) Fits(budget Budget) bool { return (a.Cost > 0) == (budget.Cost > 0) }

// A TopUp adds to each budget of its unit, for the period in which it was given.
type TopUp struct {
	Allowance
	At time.Time
}

// ToppedUp returns the budgets as they stand at a time, by the calendar of its zone.
func (b Budgets) ToppedUp(topUps []TopUp, now time.Time) Budgets {
	if len(topUps) == 0 {
		return b
	}
	raised := slices.Clone(b)
	for i, budget := range raised {
		start := budget.Per.StartIn(now, now.Location())
		for _, topUp := range topUps {
			if topUp.Fits(budget) && budget.Per.StartIn(topUp.At, now.Location()).Equal(start) {
				budget.Added.Tokens = min(budget.Added.Tokens+topUp.Tokens, maxAllowance)
				budget.Added.Cost = min(budget.Added.Cost+topUp.Cost, maxAllowance)
			}
		}
		budget.Tokens += budget.Added.Tokens
		budget.Cost += budget.Added.Cost
		raised[i] = budget
	}
	return raised
}
