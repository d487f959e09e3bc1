package proxy

import (
	"context"
	"encoding/json"

	"methodgate/authz"
	"methodgate/internal/usage"
	"methodgate/proxy/internal/socket"
)

// A Handler answers one request. It runs on the goroutine that reads the
// client, so that client's later requests wait for it; ctx ends with the
// connection. A *frames.Error is sent as it is. Any other error is logged,
// and the client is told only that the method failed.
type Handler func(ctx context.Context, call Call) (payload json.RawMessage, err error)

// A Call is an allowed request.
type Call struct {
	Client Client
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
		handlers[method] = func(ctx context.Context, call socket.Call) (json.RawMessage, error) {
			return handler(ctx, Call{Client: Client(call.Client), Params: call.Params})
		}
	}
	return handlers
}
