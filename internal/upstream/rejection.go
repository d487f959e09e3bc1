package upstream

import (
	"strings"
	"time"

	"methodgate/frames"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream/protocol"
)

// A Rejection is the gateway's refusal of a connect or of a call.
type Rejection struct {
	Code, Message string
	RetryAfter    time.Duration // if the gateway says how long to wait
	Details       rawjson.Value // of a call; may be nil
}

// RejectionOf returns the refusal in an answer to connect that is not OK.
func RejectionOf(hello *protocol.Hello) *Rejection {
	return &Rejection{Code: hello.ErrorCode, Message: hello.ErrorMessage, RetryAfter: hello.RetryAfter}
}

func (r *Rejection) Error() string { return "the gateway refused: " + r.Code }

// A Cause is why the gateway refused a connect.
type Cause int

// The causes. The first three are about the sidecar's own secret, and not about a client.
const (
	WrongSecret Cause = iota
	LockedOut         // after too many wrong secrets from the sidecar's address
	OtherAuth
	NotPaired
	OriginNotAllowed
	ProtocolMismatch
	Starting
	OtherCause
)

// Cause reads the refusal's code or, from an old release, its words.
func (r *Rejection) Cause() Cause {
	says := func(words string) bool { return strings.Contains(r.Message, words) }
	unauthorized := r.Code == string(frames.InvalidRequest) && strings.HasPrefix(r.Message, "unauthorized")
	switch {
	case r.Code == "AUTH_TOKEN_MISMATCH", r.Code == "AUTH_PASSWORD_MISMATCH", unauthorized && says("mismatch"):
		return WrongSecret
	case r.Code == "AUTH_RATE_LIMITED", unauthorized && says("too many failed"):
		return LockedOut
	case strings.HasPrefix(r.Code, "AUTH_"), unauthorized:
		return OtherAuth
	case r.Code == "PAIRING_REQUIRED", r.Code == "NOT_PAIRED":
		return NotPaired
	case r.Code == "CONTROL_UI_ORIGIN_NOT_ALLOWED", says("origin not allowed"):
		return OriginNotAllowed
	case r.Code == "PROTOCOL_MISMATCH", says("protocol mismatch"):
		return ProtocolMismatch
	case r.Code == string(frames.Unavailable):
		return Starting
	}
	return OtherCause
}

// AboutSecret reports whether the gateway did not take the sidecar's own secret.
func (r *Rejection) AboutSecret() bool { return r.Cause() <= OtherAuth }

// Final reports whether the same call would be refused again later.
func (r *Rejection) Final() bool {
	return r.Code == string(frames.InvalidRequest) || r.Code == tooLarge
}

// tooLarge is the sidecar's own code for an answer that it did not take.
const tooLarge = "TOO_LARGE"
