package proxy

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"methodgate/authz"
	"methodgate/frames"
)

// An httpError is an answer of the sidecar's own to a plain request or an upgrade.
type httpError struct {
	status     int
	reason     authz.Reason
	code       frames.Code
	message    string
	retryAfter time.Duration
}

func (f *httpError) Error() string { return f.message }

func forbidden(reason authz.Reason, message string) *httpError {
	return &httpError{status: http.StatusForbidden, reason: reason, code: frames.Forbidden, message: "unauthorized: " + message}
}

func tooManyConnections(message string) *httpError {
	return &httpError{http.StatusServiceUnavailable, ConnectionLimit, frames.Unavailable, message, time.Second}
}

func badGateway() *httpError {
	return &httpError{status: http.StatusBadGateway, reason: GatewayDown, code: frames.Unavailable, message: "the gateway is unavailable"}
}

// refuseHTTP records a refusal and sends it.
func (r *reporter) refuseHTTP(w http.ResponseWriter, e *Event, failure *httpError) {
	e.Outcome, e.Decision = Deny, authz.Decision{Reason: failure.reason, Message: failure.message, Rule: e.Decision.Rule}
	r.observe(e)
	failure.write(w)
}

// write sends the error in a shape that the gateway's and OpenAI's clients both show.
func (f *httpError) write(w http.ResponseWriter) {
	type failure struct {
		Code    frames.Code `json:"code"`
		Message string      `json:"message"`
		Type    string      `json:"type"`
	}
	kinds := map[int]string{http.StatusUnauthorized: "authentication_error", http.StatusForbidden: "permission_error", http.StatusTooManyRequests: "rate_limit_error"}
	kind := cmp.Or(kinds[f.status], "invalid_request_error")
	if f.status >= http.StatusInternalServerError {
		kind = "api_error"
	}
	if f.retryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int((f.retryAfter+time.Second-1)/time.Second)))
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Connection", "close") // so that an unread body is not waited for
	w.WriteHeader(f.status)
	_ = json.NewEncoder(w).Encode(struct { // a client that has left needs no answer
		OK    bool    `json:"ok"`
		Error failure `json:"error"`
	}{Error: failure{f.code, f.message, kind}})
}
