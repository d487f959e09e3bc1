package authz

import (
	"fmt"
	"time"

	"go.yaml.in/yaml/v3"

	"methodgate/internal/usage/quota"
)

// A top-up is in the policy file, so that every replica and every restart has it.

// A userTopUp is one entry of a key's top_ups. With no user, it is for the key's own budgets.
type userTopUp struct {
	user string
	quota.TopUp
}

// BudgetsAt returns the key's own budgets at a time, with their top-ups.
func (k *Key) BudgetsAt(now time.Time) quota.Budgets { return k.toppedUp(User{}, k.Budgets, now) }

// UserBudgetsAt returns a user's budgets at a time, with their top-ups. budgets are those of their [Limits].
func (k *Key) UserBudgetsAt(user User, budgets quota.Budgets, now time.Time) quota.Budgets {
	if user.Name == "" {
		return budgets
	}
	return k.toppedUp(user, budgets, now)
}

func (k *Key) toppedUp(user User, budgets quota.Budgets, now time.Time) quota.Budgets {
	var own []quota.TopUp
	for _, given := range k.topUps[lowerASCII(user.Name)] {
		if given.user == user.Name || user.SignedIn {
			own = append(own, given.TopUp)
		}
	}
	return budgets.ToppedUp(own, now)
}

func (r *fileReader) topUps(node *yaml.Node) map[string][]userTopUp {
	all := map[string][]userTopUp{}
	for _, item := range r.items(node, "top_ups") {
		var given userTopUp
		r.fields(item, "a top-up", func(field string, at, value *yaml.Node) {
			switch field {
			case "amount":
				given.Allowance = scalar(r, value, parseAllowance)
			case "at":
				given.At = scalar(r, value, parseInstant)
			case "user":
				given.user = r.freeText(value)
				if given.user == "" { // which must not raise the whole key's budget
					r.fail(value, "a top-up's user needs a name")
				}
			default:
				r.fail(at, "unknown field "+quote(field)+" in a top-up: use amount, at and user")
			}
		})
		if given.Allowance == (quota.Allowance{}) || given.At.IsZero() {
			r.fail(item, "a top-up needs amount and at: leave it as `methodgate topup` wrote it, or remove it")
		}
		all[lowerASCII(given.user)] = append(all[lowerASCII(given.user)], given)
	}
	return all
}

func parseAllowance(text string) (quota.Allowance, error) {
	amount, err := quota.ParseAllowance(text)
	if err != nil {
		return amount, fmt.Errorf("malformed amount %s: %w; use one such as $2 or 50k", quote(text), err)
	}
	return amount, nil
}

func parseInstant(text string) (time.Time, error) {
	at, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return at, fmt.Errorf("malformed time %s: use one such as 2027-06-30T12:00:00Z", quote(text))
	}
	return at, nil
}
