package proxy

import (
	"context"
	"encoding/json"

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
		return json.Marshal(answer)
	}
}
