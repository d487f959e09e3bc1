package socket

import (
	"context"
	"encoding/json"
	"errors"
	"unicode/utf8"

	"methodgate/frames"
	"methodgate/internal/authn"
	"methodgate/internal/report"
)

// A Handler answers one request in the gateway's place. Package proxy states its contract. params is nil if the request has none.
type Handler func(ctx context.Context, caller *authn.Caller, client report.Client, params json.RawMessage) (json.RawMessage, error)

// answer runs the handler, and returns an answer whatever it does. The error is for the log.
func (h Handler) answer(
	ctx context.Context, id frames.ID, from *access, params []byte, reporter *report.Reporter,
) (answer []byte, failure error) {
	defer func() {
		if reporter.Panicked("a handler", recover()) {
			failure = errors.New("panic")
		}
		if failure != nil {
			answer = frames.AppendError(nil, id, &frames.Error{Code: frames.Unavailable, Message: "the method failed"})
		}
	}()
	payload, err := h(ctx, from.Caller, from.client, params)
	if refusal, ok := errors.AsType[*frames.Error](err); ok && emptyOrJSON(refusal.Details) {
		return frames.AppendError(nil, id, refusal), nil
	}
	if err != nil {
		return nil, err
	}
	if !emptyOrJSON(payload) {
		return nil, errors.New("its payload is not JSON")
	}
	return frames.AppendResult(nil, id, payload), nil
}

func emptyOrJSON(text []byte) bool { return len(text) == 0 || json.Valid(text) && utf8.Valid(text) }
