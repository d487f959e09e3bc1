package socket

import (
	"context"
	"encoding/json"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/totals"
	"methodgate/proxy/internal/usage"
)

type whoAmI struct {
	Role       authz.Role       `json:"role"`
	Scopes     []string         `json:"scopes"`
	Key        string           `json:"key,omitempty"`
	Agent      string           `json:"agent,omitempty"`
	OpenAI     bool             `json:"openai,omitempty"`
	Sessions   authz.Sessions   `json:"sessions,omitempty"`
	User       string           `json:"user,omitempty"`
	Budget     *totals.Standing `json:"budget,omitempty"`
	UserBudget *totals.Standing `json:"userBudget,omitempty"`
}

// WhoAmI returns the handler of [authz.WhoAmI].
func WhoAmI(ledger *usage.Ledger) Handler {
	standing := func(person confine.Person, budget authz.Budget) *totals.Standing {
		if found, known := ledger.Standing(person, budget); known && budget.Tokens > 0 {
			return &found
		}
		return nil
	}
	return func(_ context.Context, call Call) (json.RawMessage, error) {
		answer := whoAmI{Role: call.Client.Role, Scopes: call.Client.Scopes.Names(), User: call.Client.User}
		key := call.Client.Key
		if key != nil {
			answer.Key = key.Name
			answer.Agent = key.Agent
			answer.OpenAI = key.OpenAI
		}
		if key != nil && key.Personal() {
			person := confine.NewPerson(key.Device, call.Client.User)
			answer.Sessions = key.Sessions
			answer.UserBudget = standing(person, key.UserBudget)
			// What is left of a per-user key's budget would tell one user what the others spend.
			if key.Sessions == authz.Private {
				answer.Budget = standing(person.Key(), key.Budget)
			}
		}
		return json.Marshal(answer)
	}
}
