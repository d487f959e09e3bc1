package quota

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestBudgetAmounts(t *testing.T) {
	for text, want := range map[string]int64{
		"1500/hour": 1500, "50k/day": 50_000, "50K / Day": 50_000, "2.5M/week": 2_500_000, "1.001k/month": 1001, "999999999999M/month": 999999999999e6,
		"1,000,000/month": 1e6, "1_000_000/month": 1e6, "1e6/day": 1e6, "1B/month": 1e9, "50k/d": 5e4, "50k per day": 5e4, "50k tokens/day": 5e4,
		"0/day": 0, "0.0k/day": 0, "1.500/day": 0, "1.000/day": 0, "-1/day": 0, "50k": 0, "50k/year": 0, "1.0001k/day": 0, "2000000000000M/day": 0,
	} {
		budget, err := ParseBudget(text)
		if budget.Tokens != want || (err == nil) != (want > 0) {
			t.Errorf("%s: got %d, %v", text, budget.Tokens, err)
		}
		if again, _ := ParseBudget(budget.String()); err == nil && again != budget {
			t.Errorf("%s is written as %s", text, budget)
		}
	}
}

func TestPeriodsFollowTheUTCCalendar(t *testing.T) {
	at := must(time.Parse(time.RFC3339, "2028-01-01T00:30:00+02:00")) // a Friday, in UTC
	for period, want := range map[Period]string{
		Hour: "2027-12-31T22 2027-12-31T23", Day: "2027-12-31T00 2028-01-01T00", Week: "2027-12-27T00 2028-01-03T00", Month: "2027-12-01T00 2028-01-01T00",
	} {
		if got := period.StartIn(at, time.UTC).Format("2006-01-02T15 ") + period.NextIn(at, time.UTC).Format("2006-01-02T15"); got != want {
			t.Errorf("%s: got %s", period, got)
		}
	}
}

func TestDollarsAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]string{
		"$5/month": "$5/month", "$0.0005/hour": "$0.0005/hour", "5usd/month": "$5/month", "USD 5 / month": "$5/month", "$1,000/month": "$1000/month",
		"$2.5/day": "$2.50/day", "5$ a week": "$5/week", "$1.5k/mo": "$1500/month",
		"$5": "no period", "€5/month": "only in US dollars", "5 EUR/month": "only in US dollars", "£5/day": "only in US dollars", "CA$5/day": "only in US dollars",
		"/month": "shell has eaten", "0/month": "shell has eaten", ".50/day": "shell has eaten", "-bash.0005/hour": "shell has eaten", ",000/month": "shell has eaten",
		"$1,5/day": "decimals take a point", "$1.000/month": "group thousands", "$5/m": "minute or a month", "$5 tokens/day": "two units",
		"$0/day": "above 0", "$0.0000000001/day": "decimals", "$1e30/day": "too large", "5 requests/day": "by rate",
	} {
		budget, err := ParseBudget(text)
		if got := fmt.Sprint(budget, err); !strings.Contains(got, want) || (err == nil) != strings.HasPrefix(want, "$") {
			t.Errorf("%s: got %s", text, got)
		}
	}
	for text, want := range map[string]string{"1,000/d": "1000/d", "1k per Hour": "1000/h", "60 requests/min": "60/m", "$5/day": "", "1/month": "", "1.5/s": ""} {
		if rate, err := ParseRate(text); (err == nil) != (want != "") || err == nil && rate.String() != want {
			t.Errorf("%s: got %s, %v", text, rate, err)
		}
	}
}

func TestPeriodsFollowAZoneThroughSummerTime(t *testing.T) {
	for _, name := range []string{"Europe/Berlin", "Asia/Kathmandu", "America/Santiago", "America/Havana", "Asia/Beirut"} {
		zone := must(time.LoadLocation(name))
		for at := time.Date(2027, 1, 1, 0, 7, 0, 0, time.UTC); at.Year() == 2027; at = at.Add(50 * time.Minute) {
			for _, period := range []Period{Hour, Day, Week, Month} {
				start, next := period.StartIn(at, zone), period.NextIn(at, zone)
				begins := period == Hour || start.Add(-time.Second).Day() != start.Day()
				if at.Before(start) || !at.Before(next) || !period.StartIn(next, zone).Equal(next) || start.Minute() != 0 || !begins {
					t.Fatalf("%s: the %s of %s is from %s to %s", name, period, at, start, next)
				}
			}
		}
	}
}
