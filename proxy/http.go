package proxy

import (
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/frames"
)

// ServeHTTP serves WebSocket upgrades and plain HTTP alike.
func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	from, err := p.locate(r)
	if err == nil && !strings.HasPrefix(r.URL.Path, "/") {
		err = errors.New("the request target must be a path")
	}
	if err == nil && isUpgrade(r) {
		p.serveWebSocket(w, r, from)
		return
	}
	e := &Event{Kind: HTTP, Outcome: Deny, Client: &Client{Addr: from.addr}, Method: []byte(r.Method), Path: r.URL.EscapedPath()}
	if err != nil {
		e.Decision = authz.Decision{Reason: BadRequest, Message: err.Error()}
		p.observe(e)
		writeError(w, http.StatusBadRequest, frames.InvalidRequest, err.Error())
		return
	}

	out := r.Clone(r.Context())
	out.Header = p.outboundHeader(r, from)
	p.judgeHTTP(out, e)
	p.observe(e)
	if e.Outcome == Deny {
		writeError(w, http.StatusForbidden, frames.Forbidden, "unauthorized: "+e.Decision.Message)
		return
	}
	out.Body = http.MaxBytesReader(w, &patientBody{r.Body, http.NewResponseController(w), p.cfg.Limits.Stall}, int64(p.cfg.Limits.MessageBytes))
	p.web.ServeHTTP(patient(w, p.cfg.Limits.Stall), out)
}

// judgeHTTP fills in the event, and leaves r with the credentials it may carry.
func (p *Proxy) judgeHTTP(r *http.Request, e *Event) {
	isPlain := plain(e.Path)
	opened := slices.IndexFunc(p.cfg.HTTPAllow, func(route Route) bool { return isPlain && route.matches(r.Method, e.Path) })
	reads := r.Method == http.MethodGet || r.Method == http.MethodHead
	e.Outcome, e.Decision.Allow = Allow, true
	switch {
	case reads && isPlain && isUIRoute(e.Path) && (opened < 0 || p.keyMode()):
		e.Decision.Reason, e.Decision.Rule = UIRoute, "Control UI routes"
		if p.keyMode() {
			p.exchangeKey(r, e)
		}
	case opened >= 0:
		e.Decision.Reason, e.Decision.Rule = OpenedRoute, "route "+p.cfg.HTTPAllow[opened].String()
	case !reads:
		e.Outcome = p.refusal()
		e.Decision = authz.Decision{Reason: ClosedRoute, Rule: "HTTP default", Message: "only GET and HEAD pass; the owner can open this route in METHODGATE_HTTP_ALLOW"}
	case !p.cfg.Observe:
		e.Decision.Reason, e.Decision.Rule = PublicRoute, "HTTP default"
		takeCredentials(r)
	default:
		e.Decision.Reason, e.Decision.Rule = PublicRoute, "HTTP default"
		if len(takeCredentials(r.Clone(r.Context()))) > 0 {
			e.Outcome, e.Decision.Allow, e.Decision.Message = WouldDeny, false, "its credentials would be removed"
		}
	}
}

// takeCredentials removes a request's credentials, and returns the tokens among them.
func takeCredentials(r *http.Request) []string {
	var secrets []string
	for _, name := range []string{"Authorization", "X-Openclaw-Token", "X-Openclaw-Password"} {
		for _, value := range r.Header[name] {
			if scheme, token, _ := strings.Cut(value, " "); strings.EqualFold(scheme, "Bearer") {
				value = token
			}
			secrets = append(secrets, strings.TrimSpace(value))
		}
		r.Header.Del(name)
	}
	r.Header.Del("Cookie")
	r.URL.RawQuery = strings.Join(slices.DeleteFunc(strings.Split(r.URL.RawQuery, "&"), func(pair string) bool {
		rawName, rawValue, _ := strings.Cut(pair, "=")
		name, err := url.QueryUnescape(rawName)
		if err == nil && name != "token" && name != "password" {
			return false
		}
		value, _ := url.QueryUnescape(rawValue) // if malformed, it is no secret
		secrets = append(secrets, value)
		return true
	}), "&")
	return secrets
}

// exchangeKey replaces a key that may read everything with the gateway's token.
// Any other credential is dropped, and the gateway answers as it does to nobody.
func (p *Proxy) exchangeKey(r *http.Request, e *Event) {
	policy := p.Policy()
	for _, secret := range takeCredentials(r) {
		key := policy.Key(authz.HashKey(secret))
		if key == nil || key.Expired(time.Now()) {
			continue
		}
		scopes := policy.Narrow(key.Scopes)
		e.Client.Key, e.Client.Role, e.Client.Scopes = key, key.Role, scopes
		if key.Role == authz.Operator && policy.Admits(key.Role) && scopes.Implied()&authz.Read != 0 && !key.Confined() {
			r.Header.Set("Authorization", "Bearer "+*p.token.Load())
			r.Header.Set(scopesHeader, authz.Read.String())
			return
		}
	}
	e.Decision.Reason = PublicRoute
}

func (p *Proxy) newReverseProxy() *httputil.ReverseProxy {
	return &httputil.ReverseProxy{
		Transport: p.transport,
		ErrorLog:  slog.NewLogLogger(p.log.Handler(), slog.LevelDebug),
		Rewrite: func(r *httputil.ProxyRequest) {
			// In has been through outboundHeader and judgeHTTP; undo the default cleaning.
			r.Out.Header, r.Out.URL.RawQuery = r.In.Header, r.In.URL.RawQuery
			r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.User = p.cfg.Upstream.Scheme, p.cfg.Upstream.Host, nil
			r.Out.Trailer = nil
		},
		ModifyResponse: func(resp *http.Response) error {
			p.checkAttribution(resp)
			if p.keyMode() && resp.Request.Header.Get(scopesHeader) == authz.Read.String() {
				resp.Header.Del("Set-Cookie") // a grant made to the token would outlive the key
			}
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, r *http.Request, err error) {
			if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
				writeError(w, http.StatusRequestEntityTooLarge, frames.InvalidRequest, "the body is over METHODGATE_MAX_MESSAGE_BYTES")
				return
			}
			if r.Context().Err() == nil {
				p.noteUnreachable(err)
			}
			writeError(w, http.StatusBadGateway, frames.Unavailable, "the gateway is unavailable")
		},
	}
}

func writeError(w http.ResponseWriter, status int, code frames.Code, message string) {
	type failure struct {
		Code    frames.Code `json:"code"`
		Message string      `json:"message"`
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Connection", "close") // so that an unread body is not waited for
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(struct { // a client that has left needs no answer
		OK    bool    `json:"ok"`
		Error failure `json:"error"`
	}{Error: failure{code, message}})
}
