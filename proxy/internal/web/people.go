package web

import (
	"cmp"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"methodgate/internal/rawjson"
	"methodgate/internal/usertoken"
	"methodgate/proxy/internal/authn"
	"methodgate/proxy/internal/httperror"
	"methodgate/proxy/internal/report"
	"methodgate/proxy/internal/usage"
)

// nameUser returns the holder of a per-user key as the user whom its request names, and
// any other caller as it is.
func nameUser(exchange *exchange, caller *authn.Caller, body *heldBody) (*authn.Caller, *httperror.Error) {
	if !caller.NeedsUser() {
		return caller, nil
	}
	refuse := func(message string) *httperror.Error {
		return &httperror.Error{Status: http.StatusBadRequest, Reason: report.NoUser, Message: message}
	}
	var user string
	for _, name := range []string{"X-Methodgate-User", "X-OpenWebUI-User-Id"} {
		values := exchange.in.Header.Values(name)
		if user == "" && len(values) > 1 { // one may be the user's own, passed on by a proxy
			return nil, refuse(name + " is given twice")
		}
		user = cmp.Or(user, strings.Join(values, ""))
	}
	user = cmp.Or(user, body.user.Text())
	if user == "" {
		return nil, refuse("this key is per-user: name the user in the header X-Methodgate-User or X-OpenWebUI-User-Id, " +
			"or as a string in the body's user")
	}
	if err := usertoken.CheckUser(user); err != nil {
		return nil, refuse(err.Error())
	}
	exchange.event.Client.User = user
	return caller.As(user), nil
}

// checkBudget refuses a person's run that their budget does not cover.
func (s *Server) checkBudget(exchange *exchange, caller *authn.Caller, wanted usage.Request) *httperror.Error {
	run, refusal := s.config.Ledger.Admit(exchange.out.Context(), caller, wanted)
	exchange.run = run
	if refusal == nil {
		return nil
	}
	if !refusal.Enforced {
		refusal.Note(exchange.event)
		return nil
	}
	failure := httperror.Unavailable(refusal.Reason, refusal.Message)
	if refusal.Reason == report.Uncounted {
		failure = httperror.Forbidden(refusal.Reason, refusal.Message)
	}
	if refusal.Reason == report.TooManyRuns || refusal.Reason == report.BudgetSpent {
		failure.Status = http.StatusTooManyRequests
		failure.RetryAfter = max(time.Until(refusal.Renews), time.Second)
	}
	failure.Rule = refusal.Rule
	return failure
}

// serveToken answers a per-user key's request for a user's token.
func (s *Server) serveToken(exchange *exchange, caller *authn.Caller) {
	if s.throttle(exchange, caller) {
		return
	}
	answer, failure := s.issueToken(exchange, caller)
	if failure != nil {
		s.refuse(exchange, failure)
		return
	}
	s.config.Report.Record(exchange.event)
	exchange.w.Header().Set("Content-Type", "application/json")
	exchange.w.Header().Set("Cache-Control", "no-store") // RFC 6749, section 5.1
	_ = json.NewEncoder(exchange.w).Encode(answer)       // a client that has left needs no answer
}

func (s *Server) issueToken(exchange *exchange, caller *authn.Caller) (usertoken.Issued, *httperror.Error) {
	const (
		maxBytes = 4 << 10
		shape    = `the body must be a small JSON object such as {"user": "u123", "expires_in": 600}, with no other field`
	)
	text, _ := io.ReadAll(io.LimitReader(exchange.body, maxBytes)) // what is cut short is no object
	fields := rawjson.Value(text).Object()
	if fields == nil || len(slices.Clone(fields).Without("user", "expires_in")) > 0 {
		return usertoken.Issued{}, httperror.BadRequest(http.StatusBadRequest, shape)
	}
	life := usertoken.DefaultLife
	if seconds := fields.Get("expires_in"); seconds != nil && !seconds.IsNull() {
		life = time.Duration(min(max(seconds.Int(), 0), 1<<30)) * time.Second // 0 unless it is a whole number
	}
	user := fields.Get("user").Text()
	issued, err := usertoken.Issue(caller.Who.Key, user, life, s.config.Gateway.Secret())
	if err != nil {
		return issued, httperror.BadRequest(http.StatusBadRequest, err.Error())
	}
	exchange.event.Client.User = user
	return issued, nil
}
