package proxy

import (
	"context"
	"encoding/json"
	"slices"

	"methodgate/authz"
	"methodgate/internal/usage"
	"methodgate/internal/usage/store"
	"methodgate/proxy/internal/socket"
)

type identity struct {
	Role     authz.Role       `json:"role"`
	Scopes   []string         `json:"scopes"`
	Key      string           `json:"key,omitempty"`
	Agent    string           `json:"agent,omitempty"`
	OpenAI   bool             `json:"openai,omitempty"`
	Sessions authz.Sessions   `json:"sessions,omitempty"`
	User     string           `json:"user,omitempty"`
	Models   authz.Models     `json:"models,omitempty"`
	Budgets  []store.Standing `json:"budgets,omitempty"`

	// The first of Budgets that is in tokens, for a private key and for a user.
	Budget     *store.Report[int64] `json:"budget,omitempty"`
	UserBudget *store.Report[int64] `json:"userBudget,omitempty"`
}

// whoAmI returns the handler of [authz.WhoAmI].
func whoAmI(ledger *usage.Ledger) socket.Handler {
	return func(_ context.Context, call socket.Call) (json.RawMessage, error) {
		answer := identity{Role: call.Client.Role, Scopes: call.Client.Scopes.Names(), User: call.Client.User}
		key := call.Client.Key
		if key != nil {
			answer.Key = key.Name
			answer.Agent = key.Agent
			answer.OpenAI = key.OpenAI
			answer.Models = call.Caller.Limits.Models
		}
		if key != nil && key.Personal() {
			answer.Sessions = key.Sessions
			answer.Budgets = ledger.Own(call.Caller)
		}
		if i := slices.IndexFunc(answer.Budgets, func(s store.Standing) bool { return s.Budget.Tokens > 0 }); i >= 0 {
			answer.Budget = new(answer.Budgets[i].InTokens())
		}
		if answer.Sessions == authz.PerUser {
			answer.UserBudget = answer.Budget
			answer.Budget = nil
		}
		return json.Marshal(answer)
	}
}
