package web

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"time"

	"methodgate/internal/authn"
	"methodgate/internal/authn/usertoken"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/proxy/internal/httperror"
)

// serveToken answers a per-user key's request for a user's token.
func (s *Server) serveToken(exchange *exchange, caller *authn.Caller) {
	answer, refused := s.issueToken(exchange, caller)
	if refused != nil {
		s.refuse(exchange, refused)
		return
	}
	s.config.Report.Record(exchange.event)
	exchange.w.Header().Set("Content-Type", "application/json")
	exchange.w.Header().Set("Cache-Control", "no-store") // RFC 6749, section 5.1
	_ = json.NewEncoder(exchange.w).Encode(answer)       // a client that has left needs no answer
}

func (s *Server) issueToken(exchange *exchange, caller *authn.Caller) (usertoken.Issued, *refusal.Refusal) {
	const (
		maxBytes = 4 << 10
		shape    = `the body must be a small JSON object such as {"user": "u123", "expires_in": 600}, with no other field`
	)
	text, _ := io.ReadAll(io.LimitReader(exchange.body, maxBytes)) // what is cut short is no object
	fields := rawjson.Value(bytes.TrimPrefix(text, []byte(byteOrderMark))).Object()
	if fields == nil || len(slices.Clone(fields).Without("user", "expires_in")) > 0 {
		return usertoken.Issued{}, httperror.BadRequest(refusal.Invalid, shape)
	}
	life := usertoken.DefaultLife
	if seconds := fields.Get("expires_in"); seconds != nil && !seconds.IsNull() {
		life = time.Duration(min(max(seconds.Int(), 0), 1<<30)) * time.Second // 0 unless it is a whole number
	}
	user := fields.Get("user").Text()
	issued, err := usertoken.Issue(caller.Who.Key, user, life, s.config.Gateway.Secret())
	if errors.Is(err, usertoken.ErrShortSecret) {
		return issued, refusal.Forbid(report.ShortSecret, err.Error())
	}
	if err != nil {
		return issued, httperror.BadRequest(refusal.Invalid, err.Error())
	}
	caller, refused := as(exchange, caller, user)
	if refused != nil {
		return issued, refused
	}
	return issued, s.config.Gate.Count(caller)
}
