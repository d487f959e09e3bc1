package web

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"time"

	"methodgate/internal/authn/usertoken"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
	"methodgate/proxy/internal/httperror"
)

// decodeTokenRequest reads a per-user key's request for a user's token, and makes the token.
func (s *Server) decodeTokenRequest(exchange *exchange) *refusal.Refusal {
	const (
		maxBytes = 4 << 10
		shape    = `the body must be a small JSON object such as {"user": "u123", "expires_in": 600}, with no other field`
	)
	text, _ := io.ReadAll(io.LimitReader(exchange.body, maxBytes)) // what is cut short is no object
	fields := rawjson.Value(bytes.TrimPrefix(text, []byte(byteOrderMark))).Object()
	if fields == nil || len(slices.Clone(fields).Without("user", "expires_in")) > 0 {
		return httperror.BadRequest(refusal.Invalid, shape)
	}
	life := usertoken.DefaultLife
	if seconds := fields.Get("expires_in"); seconds != nil && !seconds.IsNull() {
		life = time.Duration(min(max(seconds.Int(), 0), 1<<30)) * time.Second // 0 unless it is a whole number
	}
	user := fields.Get("user").Text()
	issued, err := usertoken.Issue(exchange.request.Caller.Who.Key, user, life, s.config.Gateway.Secret())
	if errors.Is(err, usertoken.ErrShortSecret) {
		return refusal.Forbid(report.ShortSecret, err.Error())
	}
	if err != nil {
		return httperror.BadRequest(refusal.Invalid, err.Error())
	}
	exchange.token = issued
	return exchange.becomeUser(user)
}
