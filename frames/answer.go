package frames

import (
	"encoding/json"
	"strconv"
	"time"

	"methodgate/internal/rawjson"
)

// A Code classifies an error answer.
type Code string

// The gateway's error codes that the sidecar uses.
const (
	Forbidden      Code = "FORBIDDEN"
	InvalidRequest Code = "INVALID_REQUEST"
	Unavailable    Code = "UNAVAILABLE"
)

// An Error is the error of a failed answer.
type Error struct {
	Code       Code
	Message    string
	Details    json.RawMessage // optional; must be valid JSON
	RetryAfter time.Duration   // if positive, the request may be sent again after it
}

func (e *Error) Error() string { return e.Message }

// Unauthorized returns the refusal of a request. missingScope may be empty.
func Unauthorized(reason, missingScope string) *Error {
	if missingScope == "" {
		return &Error{Code: Forbidden, Message: "unauthorized: " + reason}
	}
	// Newer clients read the details, which admit no other field; older ones
	// look for the words in the bracket.
	details := rawjson.AppendString([]byte(`{"code":"MISSING_SCOPE","missingScope":`), missingScope)
	details = rawjson.AppendString(append(details, `,"requiredScopes":[`...), missingScope)
	return &Error{
		Code:    Forbidden,
		Message: "unauthorized: " + reason + " (missing scope: " + missingScope + ")",
		Details: append(details, "]}"...),
	}
}

// BadToken returns the answer to connect that clients take to mean a wrong
// secret: they stop retrying and ask for another. With a positive retryAfter
// it means too many wrong secrets.
func BadToken(retryAfter time.Duration) *Error {
	const (
		limited = `{"code":"AUTH_RATE_LIMITED","authReason":"rate_limited",` +
			`"canRetryWithDeviceToken":false,"recommendedNextStep":"wait_then_retry"}`
		mismatch = `{"code":"AUTH_TOKEN_MISMATCH","authReason":"token_mismatch",` +
			`"canRetryWithDeviceToken":false,"recommendedNextStep":"update_auth_credentials"}`
	)
	if retryAfter > 0 {
		return &Error{
			Code:       InvalidRequest,
			Message:    "unauthorized: too many failed authentication attempts (retry later)",
			Details:    []byte(limited),
			RetryAfter: retryAfter,
		}
	}
	return &Error{
		Code:    InvalidRequest,
		Message: "unauthorized: gateway token mismatch (the key is wrong, expired or revoked)",
		Details: []byte(mismatch),
	}
}

// AppendError appends the failed answer to a request. A nil id becomes "invalid".
func AppendError(dst []byte, id ID, failure *Error) []byte {
	dst = append(appendAnswer(dst, id), `false,"error":{"code":`...)
	dst = append(rawjson.AppendString(dst, string(failure.Code)), `,"message":`...)
	dst = rawjson.AppendString(dst, failure.Message)
	if len(failure.Details) > 0 {
		dst = append(append(dst, `,"details":`...), failure.Details...)
	}
	if failure.RetryAfter > 0 {
		dst = append(dst, `,"retryable":true,"retryAfterMs":`...)
		dst = strconv.AppendInt(dst, (failure.RetryAfter + time.Millisecond - 1).Milliseconds(), 10)
	}
	return append(dst, "}}"...)
}

// AppendResult appends the successful answer to a request. payload must be
// valid JSON, or empty.
func AppendResult(dst []byte, id ID, payload json.RawMessage) []byte {
	dst = append(appendAnswer(dst, id), "true"...)
	if len(payload) > 0 {
		dst = append(append(dst, `,"payload":`...), payload...)
	}
	return append(dst, '}')
}

func appendAnswer(dst []byte, id ID) []byte {
	if id == nil {
		id = ID(`"invalid"`)
	}
	return append(append(append(dst, `{"type":"res","id":`...), id...), `,"ok":`...)
}
