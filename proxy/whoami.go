package proxy

import (
	"context"
	"encoding/json"

	"methodgate/authz"
	"methodgate/internal/people"
	"methodgate/internal/totals"
	"methodgate/proxy/internal/socket"
	"methodgate/proxy/internal/usage"
)

type identity struct {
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

// whoAmI returns the handler of [authz.WhoAmI].
func whoAmI(ledger *usage.Ledger) socket.Handler {
	standing := func(person people.Person, budget authz.Budget) *totals.Standing {
		if found, known := ledger.Standing(person, budget); known && budget.Tokens > 0 {
			return &found
		}
		return nil
	}
	return func(_ context.Context, call socket.Call) (json.RawMessage, error) {
		answer := identity{Role: call.Client.Role, Scopes: call.Client.Scopes.Names(), User: call.Client.User}
		key := call.Client.Key
		if key != nil {
			answer.Key = key.Name
			answer.Agent = key.Agent
			answer.OpenAI = key.OpenAI
		}
		if key != nil && key.Personal() {
			answer.Sessions = key.Sessions
			answer.UserBudget = standing(call.Caller.Person, key.UserBudget)
			// What is left of a per-user key's budget would tell one user what the others spend.
			if key.Sessions == authz.Private {
				answer.Budget = standing(call.Caller.Person.Key(), key.Budget)
			}
		}
		return json.Marshal(answer)
	}
}
