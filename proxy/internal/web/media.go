package web

import (
	"bytes"
	"encoding/base64"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"methodgate/internal/admit"
	"methodgate/internal/admit/routes"
	"methodgate/internal/confine"
	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
)

// rewriteUI keeps a bound key's request on one of the Control UI's routes to what is its own.
func rewriteUI(exchange *exchange, plan *admit.Plan) {
	out := exchange.out
	confinement := exchange.request.Caller.Confinement
	if exchange.route.Share == routes.Settings {
		out.Method = http.MethodGet
		editJSON(exchange, confinement.Settings)
	}
	if exchange.route.Share == routes.Uploads { // whose query is written anew, so that the gateway cannot read it in another way
		query := url.Values{"source": {exchange.request.HTTP.Source}, "sessionKey": {plan.Session.Key}, "agentId": {confinement.Agent}}
		for _, name := range []string{"meta", "playback"} {
			if asked := out.URL.Query(); asked.Has(name) {
				query.Set(name, asked.Get(name))
			}
		}
		out.URL.RawQuery = query.Encode()
	}
}

// nameTicketsSession gives a request with a ticket for an upload the session that the ticket
// names. A person knows that by another key. The gateway checks the ticket's signature.
func nameTicketsSession(target *url.URL) {
	query := target.Query()
	parts := strings.Split(query.Get("mediaTicket"), ".")
	if len(parts) != 3 {
		return
	}
	payload, _ := base64.RawURLEncoding.DecodeString(parts[1]) // what cannot be read names no session
	sessionKey := rawjson.Value(payload).Get("session").Get("sessionKey").Text()
	if _, isPersons := people.OfSession([]byte(sessionKey)); isPersons {
		query.Set("sessionKey", sessionKey)
		target.RawQuery = query.Encode()
	}
}

// editJSON has a small, successful answer rewritten. edit returns nil if it cannot read that.
func editJSON(exchange *exchange, edit func(rawjson.Value) rawjson.Value) {
	exchange.out.Header.Del("Accept-Encoding")
	exchange.editAnswer = func(resp *http.Response) error {
		if resp.StatusCode != http.StatusOK {
			return nil
		}
		defer resp.Body.Close()
		text, err := io.ReadAll(io.LimitReader(resp.Body, 1<<20))
		own := edit(text)
		if err != nil || own == nil {
			return confine.Unreadable()
		}
		resp.Body = io.NopCloser(bytes.NewReader(own))
		resp.ContentLength = int64(len(own))
		resp.Header.Set("Content-Length", strconv.Itoa(len(own)))
		resp.Header.Del("Etag")
		resp.Header.Del("Set-Cookie") // a ticket for plugins' pages
		return nil
	}
}
