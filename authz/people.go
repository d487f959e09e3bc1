package authz

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Sessions says whose conversations a key that is bound to an agent sees.
type Sessions string

// The values of a key's sessions. A person is a private key, or one user of a per-user key.
const (
	Shared  Sessions = "shared"   // those of the agent that are no person's
	Private Sessions = "private"  // only its own
	PerUser Sessions = "per-user" // its holder names a user, who sees only their own
)

func parseSessions(text string) (Sessions, error) {
	if s := Sessions(strings.ToLower(text)); s == Shared || s == Private || s == PerUser {
		return s, nil
	}
	return "", fmt.Errorf("unknown sessions %s: use shared, private or per-user", quote(text))
}

// Personal reports whether the key is private or per-user.
func (k *Key) Personal() bool { return k.Sessions == Private || k.Sessions == PerUser }

// Budgeted reports whether the key has a budget of either kind.
func (k *Key) Budgeted() bool { return k.Budget.Tokens > 0 || k.UserBudget.Tokens > 0 }

// Limits are what one user of a per-user key is held to, besides the key's own rate and budget.
type Limits struct {
	Rate Rate
}

// LimitsFor returns the named user's limits.
func (k *Key) LimitsFor(string) Limits { return Limits{Rate: k.UserRate} }

// peopleProblem says which of the key's fields for people lacks what it needs, if any.
func (k *Key) peopleProblem() string {
	switch {
	case k.Sessions != "" && k.Agent == "":
		return "sessions needs agent: add the id of the agent that the key is for"
	case k.Personal() && k.Scopes.Implied()&Read == 0:
		return "sessions: " + string(k.Sessions) + " needs to read them: use scopes: [operator.write], or [operator.read]"
	case k.UserBudget.Tokens > 0 && k.Sessions != PerUser:
		return "user_budget needs sessions: per-user, since only then does a run have a user"
	case k.UserRate.Requests > 0 && k.Sessions != PerUser:
		return "user_rate needs sessions: per-user, since only then does a request have a user"
	case k.Budget.Tokens > 0 && !k.Personal():
		return "budget needs sessions: private or per-user, since only then is a run certainly the key's"
	}
	return ""
}

// A Period is a part of the UTC calendar. A week starts on Monday.
type Period string

// The periods.
const (
	Hour  Period = "hour"
	Day   Period = "day"
	Week  Period = "week"
	Month Period = "month"
)

// Start returns the first instant of the period that has t in it.
func (p Period) Start(t time.Time) time.Time {
	t = t.UTC()
	switch p {
	case Hour:
		return t.Truncate(time.Hour)
	case Day:
		return t.Truncate(day)
	case Week:
		return t.Truncate(7 * day) // the zero time is a Monday
	case Month:
	}
	return time.Date(t.Year(), t.Month(), 1, 0, 0, 0, 0, time.UTC)
}

// Next returns the first instant after the period that has t in it.
func (p Period) Next(t time.Time) time.Time {
	start := p.Start(t)
	switch p {
	case Hour:
		return start.Add(time.Hour)
	case Day:
		return start.Add(day)
	case Week:
		return start.Add(7 * day)
	case Month:
	}
	return start.AddDate(0, 1, 0)
}

// A Budget is a number of model tokens in a period. The zero value is no limit.
type Budget struct {
	Tokens int64
	Per    Period
}

// String returns the budget as the policy file spells it, or "" if there is no limit.
func (b Budget) String() string {
	if b.Tokens == 0 {
		return ""
	}
	amount := strconv.FormatInt(b.Tokens, 10)
	switch {
	case b.Tokens >= 1e6 && b.Tokens%1e4 == 0:
		decimals := strings.TrimRight(fmt.Sprintf(".%06d", b.Tokens%1e6), "0")
		amount = strconv.FormatInt(b.Tokens/1e6, 10) + strings.TrimSuffix(decimals, ".") + "M"
	case b.Tokens%1e3 == 0:
		amount = strconv.FormatInt(b.Tokens/1e3, 10) + "k"
	}
	return amount + "/" + string(b.Per)
}

// budgetSyntax has these groups: the whole part, the decimals, the multiple and the period.
var budgetSyntax = regexp.MustCompile(`^(\d{1,12})(?:\.(\d{1,6}))? ?([km]?) ?/ ?(hour|day|week|month)$`)

func parseBudget(text string) (Budget, error) {
	const hint = "use a whole number of tokens above 0, over hour, day, week or month, such as 1500/hour, 50k/day or 2.5M/month"
	malformed := fmt.Errorf("malformed budget %s: "+hint, quote(text))
	parts := budgetSyntax.FindStringSubmatch(strings.ToLower(text))
	if parts == nil {
		return Budget{}, malformed
	}
	decimals := parts[2]
	zeros := map[string]int{"k": 3, "m": 6}[parts[3]] - len(decimals)
	if zeros < 0 { // a part of a token, or a point that was meant to group thousands
		return Budget{}, malformed
	}
	tokens, _ := strconv.ParseInt(parts[1]+decimals+strings.Repeat("0", zeros), 10, 64) // at most 18 digits
	if tokens == 0 {
		return Budget{}, malformed
	}
	return Budget{Tokens: tokens, Per: Period(parts[4])}, nil
}
