package proxy

import (
	"context"
	"encoding/json"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/report"
	"methodgate/internal/usage"
	"methodgate/internal/usage/store"
	"methodgate/proxy/internal/socket"
)

type identity struct {
	Role     authz.Role           `json:"role"`
	Scopes   []string             `json:"scopes"`
	Key      string               `json:"key,omitempty"`
	Agent    string               `json:"agent,omitempty"`
	OpenAI   bool                 `json:"openai,omitempty"`
	Sessions authz.Sessions       `json:"sessions,omitempty"`
	User     string               `json:"user,omitempty"`
	Models   authz.Models         `json:"models,omitempty"`
	Budgets  []store.BudgetStatus `json:"budgets,omitempty"`
}

// whoAmI returns the handler of [authz.WhoAmI].
func whoAmI(ledger *usage.Ledger) socket.Handler {
	return func(_ context.Context, caller *authn.Caller, client report.Client, _ json.RawMessage) (json.RawMessage, error) {
		answer := identity{Role: client.Role, Scopes: client.Scopes.Names(), User: client.User}
		key := client.Key
		if key != nil {
			answer.Key = key.Name
			answer.Agent = key.Agent
			answer.OpenAI = key.OpenAI
			answer.Models = caller.Limits.Models
		}
		if key != nil && key.Personal() {
			answer.Sessions = key.Sessions
			answer.Budgets = ledger.Own(caller)
		}
		return json.Marshal(answer)
	}
}
