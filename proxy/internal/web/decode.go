package web

import (
	"cmp"
	"context"
	"net/url"
	"path"
	"strings"
	"time"

	"methodgate/internal/admit"
	"methodgate/internal/admit/routes"
	"methodgate/internal/authn"
	"methodgate/internal/report"
)

// decode describes a request to the gate. cancel ends the request, should its key be revoked.
func (s *Server) decode(exchange *exchange, cancel context.CancelCauseFunc) {
	request := &exchange.request
	request.Event = report.NewHTTP(exchange.from.Addr, exchange.in.Method, exchange.in.URL.EscapedPath())
	request.HTTP = &admit.HTTP{Route: exchange.route, Policy: s.config.Auth.Policy(), KeyMode: s.config.KeyMode}
	request.HTTP.WouldLoseCredentials = func(treatment admit.Treatment) bool {
		return strip(exchange.in.Clone(exchange.in.Context()), s.config.Headers, exchange.keptTicket(treatment))
	}
	if !s.config.KeyMode {
		return
	}
	s.identify(exchange)
	if request.Caller == nil {
		return
	}
	decodeTarget(exchange.in.URL, request.HTTP, request.Caller.Confinement != nil)
	exchange.leaseHolder = &leaseHolder{asked: request.HTTP, cancel: cancel}
	request.Current = exchange.leaseHolder.caller.Load
	needs := admit.Needs(request)
	if needs.Lease {
		request.HTTP.Fault = s.renewLease(exchange)
	}
	switch {
	case !needs.Body || request.HTTP.Fault != nil:
	case exchange.route.Class == routes.Tokens:
		request.HTTP.Fault = s.decodeTokenRequest(exchange)
	default:
		request.HTTP.Fault = s.decodeOpenAI(exchange)
	}
}

// identify works out who sends a request, and notes that in its event.
func (s *Server) identify(exchange *exchange) {
	auth := s.config.Auth
	isUI := exchange.route.Class == routes.UI
	secrets := secretsOf(exchange.in)
	identify := auth.Identify
	if isUI {
		identify = auth.IdentifyBrowser
	}
	credential := s.config.Gate.Screen(exchange.from.Addr, identify(secrets))
	if cookie := exchange.from.Cookie; cookie != "" && isUI && !credential.Valid {
		credential = identify([]string{cookie})
	}
	shown := exchange.request.HTTP
	shown.HasSecret = len(secrets) > 0
	shown.KeyShaped = anyKeyShaped(secrets) || credential.FromProvider
	shown.Quoted = anyQuoted(secrets)
	shown.KnownKey = credential.Key != nil
	shown.KeyExpired = credential.Expired(time.Now())

	record := exchange.request.Event.Client
	record.Key = credential.Key
	record.User = credential.User.Name
	if !credential.Valid {
		shown.Objection = authn.Objection(credential.Fault)
		return
	}
	login := credential.Login()
	login.KeepsDrafts = isUI // and so names a session with its tag
	caller, err := auth.Admit(login)
	if err != nil { // or else it has only just been revoked
		shown.Objection = authn.Objection(err)
		return
	}
	exchange.request.Caller = caller
	record.Role = caller.Who.Role
	record.Scopes = caller.Scopes
}

// decodeTarget reads what a path or a query names. It leaves empty what the gateway could read in another
// way, unless the query will be rewritten.
func decodeTarget(target *url.URL, asked *admit.HTTP, isRewritten bool) {
	query, err := url.ParseQuery(target.RawQuery)
	switch share := asked.Route.Share; {
	case share == routes.Models && target.Path != routes.ModelsPath:
		asked.Model = cmp.Or(strings.TrimPrefix(target.Path, routes.ModelsPath+"/"), "/")
	case share == routes.Avatar && err == nil && !query.Has("meta"): // which tells the file's path
		asked.Avatar = path.Base(target.EscapedPath())
	case share == routes.Uploads && (isRewritten || err == nil && len(query["source"]) == 1):
		asked.Source = query.Get("source")
		asked.SessionKey = query.Get("sessionKey")
	}
}
