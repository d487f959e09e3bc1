package socket

import (
	"context"
	"encoding/json"

	"methodgate/authz"
)

type whoAmI struct {
	Role   authz.Role `json:"role"`
	Scopes []string   `json:"scopes"`
	Key    string     `json:"key,omitempty"`
	Agent  string     `json:"agent,omitempty"`
	OpenAI bool       `json:"openai,omitempty"`
}

// WhoAmI answers [authz.WhoAmI].
func WhoAmI(_ context.Context, call Call) (json.RawMessage, error) {
	answer := whoAmI{Role: call.Client.Role, Scopes: call.Client.Scopes.Names()}
	if key := call.Client.Key; key != nil {
		answer.Key = key.Name
		answer.Agent = key.Agent
		answer.OpenAI = key.OpenAI
	}
	return json.Marshal(answer)
}
