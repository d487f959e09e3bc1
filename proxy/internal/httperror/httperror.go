// Package httperror is the sidecar's own answer to a plain request or an upgrade
// that does not go through.
package httperror

import (
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/proxy/internal/report"
)

// An Error is an HTTP status, with the reason to record and the words to send.
type Error struct {
	Status     int
	Reason     authz.Reason
	Message    string
	RetryAfter time.Duration // if positive
	Rule       string        // for the record, if it is not the one that allowed the route
}

func (e *Error) Error() string { return e.Message }

// Forbidden returns a 403.
func Forbidden(reason authz.Reason, message string) *Error {
	return &Error{Status: http.StatusForbidden, Reason: reason, Message: "unauthorized: " + message}
}

// BadRequest returns an error of the client's, with the given status.
func BadRequest(status int, message string) *Error {
	return &Error{Status: status, Reason: report.BadRequest, Message: message}
}

// Unavailable returns a 503, to be tried again in a second.
func Unavailable(reason authz.Reason, message string) *Error {
	return &Error{Status: http.StatusServiceUnavailable, Reason: reason, Message: message, RetryAfter: time.Second}
}

// BadGateway returns a 502.
func BadGateway() *Error {
	return &Error{Status: http.StatusBadGateway, Reason: report.GatewayDown, Message: "the gateway is unavailable"}
}

// Refuse records the error as the event's refusal, and sends it.
func (e *Error) Refuse(w http.ResponseWriter, reporter *report.Reporter, event *report.Event) {
	event.Outcome = report.Deny
	event.Decision = authz.Decision{Reason: e.Reason, Message: e.Message, Rule: event.Decision.Rule}
	reporter.Record(event)
	e.Write(w)
}

// An answer has a shape that the gateway's and OpenAI's clients both show.
type answer struct {
	OK    bool    `json:"ok"`
	Error failure `json:"error"`
}

type failure struct {
	Code    frames.Code `json:"code"`
	Message string      `json:"message"`
	Type    string      `json:"type"`
}

// Write sends the error.
func (e *Error) Write(w http.ResponseWriter) {
	header := w.Header()
	if e.RetryAfter > 0 {
		seconds := (e.RetryAfter + time.Second - 1) / time.Second
		header.Set("Retry-After", strconv.Itoa(int(seconds)))
	}
	if e.Status == http.StatusUnauthorized {
		header.Set("WWW-Authenticate", `Bearer realm="methodgate"`) // RFC 9110, section 15.5.2
	}
	if e.Reason == report.BudgetSpent {
		header.Set("X-Should-Retry", "false") // or OpenAI's libraries would try again, as after any 429
	}
	body, _ := json.Marshal(answer{Error: e.failure()}) // strings cannot fail
	body = append(body, '\n')
	header.Set("Content-Type", "application/json")
	header.Set("Content-Length", strconv.Itoa(len(body)))
	header.Set("Connection", "close") // so that the answer does not wait for an unread body
	if header.Get("Upgrade") != "" {
		header.Set("Connection", "close, Upgrade")
	}
	w.WriteHeader(e.Status)
	_, _ = w.Write(body) // a client that has left needs no answer
}

func (e *Error) failure() failure {
	switch {
	case e.Reason == report.BudgetSpent:
		return failure{Code: "insufficient_quota", Message: e.Message, Type: "insufficient_quota"}
	case e.Status == http.StatusUnauthorized:
		return failure{Code: frames.Forbidden, Message: e.Message, Type: "authentication_error"}
	case e.Status == http.StatusForbidden:
		return failure{Code: frames.Forbidden, Message: e.Message, Type: "permission_error"}
	case e.Status == http.StatusTooManyRequests:
		return failure{Code: frames.Unavailable, Message: e.Message, Type: "rate_limit_error"}
	case e.Status >= http.StatusInternalServerError:
		return failure{Code: frames.Unavailable, Message: e.Message, Type: "api_error"}
	}
	return failure{Code: frames.InvalidRequest, Message: e.Message, Type: "invalid_request_error"}
}
