// Package httperror encodes a refusal as the answer to a plain request or an upgrade.
package httperror

import (
	"encoding/json"
	"net/http"
	"strconv"
	"time"

	"methodgate/frames"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// BadRequest returns a refusal of what a client has sent.
func BadRequest(kind refusal.Kind, message string) *refusal.Refusal {
	return refusal.New(kind, report.BadRequest, message)
}

// BadGateway returns the refusal for a gateway that does not answer.
func BadGateway() *refusal.Refusal {
	return refusal.New(refusal.BadGateway, report.GatewayDown, "the gateway is unavailable")
}

// Refuse records a refusal as the end of an event, and sends it.
func Refuse(w http.ResponseWriter, refused *refusal.Refusal, reporter *report.Reporter, event *report.Event) {
	event.Refuse(report.Deny, refused)
	reporter.Record(event)
	Write(w, refused)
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

	RenewsAt time.Time `json:"renews_at,omitzero"`
}

// Write sends a refusal.
func Write(w http.ResponseWriter, refused *refusal.Refusal) {
	header := w.Header()
	wait := refused.Wait
	if !refused.Renews.IsZero() {
		wait = min(max(time.Until(refused.Renews), time.Second), time.Minute) // OpenAI's .NET library sleeps for all of it
		header.Set("X-Should-Retry", "false")                                 // or its libraries would try again, as after any 429
	}
	if wait > 0 {
		seconds := (wait + time.Second - 1) / time.Second
		header.Set("Retry-After", strconv.Itoa(int(seconds)))
	}
	if refused.Kind == refusal.Unauthenticated {
		header.Set("WWW-Authenticate", `Bearer realm="methodgate"`) // RFC 9110, section 15.5.2
	}
	body, _ := json.Marshal(answer{Error: failureOf(refused)}) // strings cannot fail
	body = append(body, '\n')
	header.Set("Content-Type", "application/json")
	header.Set("Content-Length", strconv.Itoa(len(body)))
	header.Set("Connection", "close") // so that the answer does not wait for an unread body
	if header.Get("Upgrade") != "" {
		header.Set("Connection", "close, Upgrade")
	}
	w.WriteHeader(int(refused.Kind))
	_, _ = w.Write(body) // a client that has left needs no answer
}

func failureOf(refused *refusal.Refusal) failure {
	message := refused.HTTPMessage()
	switch kind := refused.Kind; {
	case !refused.Renews.IsZero():
		return failure{Code: "insufficient_quota", Message: message, Type: "insufficient_quota", RenewsAt: refused.Renews.UTC()}
	case kind == refusal.Unauthenticated:
		return failure{Code: frames.Forbidden, Message: message, Type: "authentication_error"}
	case kind == refusal.Forbidden:
		return failure{Code: frames.Forbidden, Message: message, Type: "permission_error"}
	case kind == refusal.TooMany:
		return failure{Code: frames.Unavailable, Message: message, Type: "rate_limit_error"}
	case kind == refusal.Unavailable, kind == refusal.BadGateway:
		return failure{Code: frames.Unavailable, Message: message, Type: "api_error"}
	}
	return failure{Code: frames.InvalidRequest, Message: message, Type: "invalid_request_error"}
}
