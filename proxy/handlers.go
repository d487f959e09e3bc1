package proxy

import (
	"context"
	"encoding/json"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/rawjson"
	"methodgate/internal/report"
	"methodgate/internal/usage"
	"methodgate/proxy/internal/socket"
	"methodgate/proxy/internal/uistubs"
)

// A Handler answers one request. It runs on the goroutine that reads the
// client, so that client's later requests wait for it; ctx ends with the
// connection. A *frames.Error is sent as it is. Any other error is logged,
// and the client is told only that the method failed.
type Handler func(ctx context.Context, call Call) (payload json.RawMessage, err error)

// A Call is an allowed request.
type Call struct {
	Client report.Client   // with its Role, Scopes, Key and User
	Params json.RawMessage // nil if the request has none
}

// socketHandlers returns the built-in handlers, with the owner's over them.
func socketHandlers(owners map[string]Handler, ledger *usage.Ledger) map[string]socket.Handler {
	handlers := map[string]socket.Handler{authz.WhoAmI: whoAmI(ledger)}
	for method, handler := range owners {
		if handler == nil {
			delete(handlers, method)
			continue
		}
		handlers[method] = func(ctx context.Context, _ *authn.Caller, from report.Client, params json.RawMessage) (json.RawMessage, error) {
			return handler(ctx, Call{Client: from, Params: params})
		}
	}
	return handlers
}

// stubHandlers returns the answers for a bound key's Control UI.
func stubHandlers(stubs *uistubs.Stubs) map[string]socket.Handler {
	handlers := map[string]socket.Handler{}
	for method, answer := range stubs.Answers() {
		handlers[method] = func(ctx context.Context, from *authn.Caller, _ report.Client, params json.RawMessage) (json.RawMessage, error) {
			return answer(ctx, from, rawjson.Value(params))
		}
	}
	return handlers
}
