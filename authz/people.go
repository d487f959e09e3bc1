package authz

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"methodgate/internal/usage/quota"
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

// MaxJobs bounds a key's jobs.
const MaxJobs = 100

func parseJobs(text string) (int, error) {
	jobs, err := strconv.Atoi(text)
	if err != nil || jobs < 0 || jobs > MaxJobs {
		return 0, fmt.Errorf("unfit jobs %s: use how many each person may keep, from 0 to %d", quote(text), MaxJobs)
	}
	return jobs, nil
}

// Personal reports whether the key is private or per-user.
func (k *Key) Personal() bool { return k.Sessions == Private || k.Sessions == PerUser }

// Budgeted reports whether the key, or any of its users, has a budget.
func (k *Key) Budgeted() bool { return len(k.AllBudgets()) > 0 }

// AllBudgets returns the key's budgets, its users', and those of its rules.
func (k *Key) AllBudgets() quota.Budgets {
	all := slices.Concat(k.Budgets, k.UserBudgets)
	for _, rule := range k.Users {
		all = append(all, rule.Budgets...)
	}
	return all
}

// peopleProblem says which of the key's fields for people lacks what it needs, if any.
func (k *Key) peopleProblem() string {
	const needsUsers = " needs sessions: per-user, since only then does a request have a user"
	switch {
	case k.Sessions != "" && k.Agent == "":
		return "sessions needs agent: add the id of the agent that the key is for"
	case k.Models != nil && k.Agent == "":
		return "models needs agent: add the id of the agent that the key is for"
	case k.Personal() && k.Scopes.Implied()&Read == 0:
		return "sessions: " + string(k.Sessions) + " needs to read them: use scopes: [operator.write], or [operator.read]"
	case k.UserBudgets != nil && k.Sessions != PerUser:
		return "user_budget" + needsUsers
	case k.UserRate.Requests > 0 && k.Sessions != PerUser:
		return "user_rate" + needsUsers
	case k.SignIn != nil && k.Sessions != PerUser:
		return "sign_in" + needsUsers
	case k.Users != nil && k.Sessions != PerUser:
		return "users" + needsUsers
	case k.Jobs > 0 && !k.Personal():
		return "jobs needs sessions: private or per-user, since only then is a job certainly somebody's"
	case k.Budgets != nil && !k.Personal():
		return "budget needs sessions: private or per-user, since only then is a run certainly the key's"
	}
	return ""
}
