package proxy

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"unicode/utf8"

	"methodgate/authz"
	"methodgate/frames"
)

// A Handler answers one request. It runs on the goroutine that reads the
// client, so that client's later requests wait for it; ctx ends with the
// connection. A [*frames.Error] is sent as it is. Any other error is logged,
// and the client is told only that the method failed.
type Handler func(ctx context.Context, call Call) (payload json.RawMessage, err error)

// A Call is an allowed request.
type Call struct {
	Client Client
	Params json.RawMessage // nil if the request has none
}

// answer runs the handler, and returns an answer whatever it does. The error is for the log.
func (h Handler) answer(ctx context.Context, id frames.ID, call Call) (answer []byte, failure error) {
	defer func() {
		if recover() != nil {
			failure = errors.New("panic") // whose value could hold params
		}
		if failure != nil {
			answer = frames.AppendError(nil, id, &frames.Error{Code: frames.Unavailable, Message: "the method failed"})
		}
	}()
	payload, err := h(ctx, call)
	switch e, isAnswer := errors.AsType[*frames.Error](err); {
	case isAnswer && emptyOrJSON(e.Details):
		return frames.AppendError(nil, id, e), nil
	case err != nil:
		return nil, err
	case emptyOrJSON(payload):
		return frames.AppendResult(nil, id, payload), nil
	}
	return nil, errors.New("its payload is not JSON")
}

func emptyOrJSON(b []byte) bool { return len(b) == 0 || json.Valid(b) && utf8.Valid(b) }

func whoAmI(_ context.Context, call Call) (json.RawMessage, error) {
	key := cmp.Or(call.Client.Key, &authz.Key{})
	return json.Marshal(struct {
		Role   authz.Role `json:"role"`
		Scopes []string   `json:"scopes"`
		Key    string     `json:"key,omitempty"`
		Agent  string     `json:"agent,omitempty"`
		OpenAI bool       `json:"openai,omitempty"`
	}{call.Client.Role, call.Client.Scopes.Names(), key.Name, key.Agent, key.OpenAI})
}
