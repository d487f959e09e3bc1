package web

import (
	"bytes"
	"encoding/base64"
	"io"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// A share is what a bound key gets of one of the Control UI's routes. The head of routes.tsv explains each.
type share string

const (
	noShare     share = ""
	settings    share = "settings"
	ownAvatar   share = "avatar"
	ownUploads  share = "uploads"
	nothingHere share = "nothing"
)

// method returns what a bound key must be allowed to call, to have the share.
func (s share) method() string {
	if s == ownUploads {
		return "chat.history"
	}
	return "agent.identity.get"
}

// confineUI keeps a request on one of the Control UI's routes to what is the caller's.
func (s *Server) confineUI(exchange *exchange, caller *authn.Caller) *refusal.Refusal {
	if refused := s.config.Gate.Count(caller); refused != nil {
		return refused
	}
	out := exchange.out
	confinement := caller.Confinement
	switch exchange.target.share {
	case settings:
		out.Method = http.MethodGet
		editJSON(exchange, confinement.Settings)
		return nil
	case ownAvatar:
		if path.Base(out.URL.EscapedPath()) == confinement.Agent && !out.URL.Query().Has("meta") { // which tells its path
			return nil
		}
	case ownUploads:
		return s.confineUpload(exchange, caller)
	case nothingHere:
		exchange.absent = true
		return nil
	case noShare:
	}
	return refusal.Forbid(authz.OutsideAgent, "this route is not available to a key that is bound to an agent").By(confine.Rule)
}

// confineUpload writes the query anew, so that the gateway cannot read it in another way.
func (s *Server) confineUpload(exchange *exchange, caller *authn.Caller) *refusal.Refusal {
	asked := exchange.out.URL.Query()
	sessionKey, refused := s.config.Gate.Upload(exchange.out.Context(), caller, asked.Get("sessionKey"), asked.Get("source"))
	if refused != nil {
		return refused
	}
	query := url.Values{"source": {asked.Get("source")}, "sessionKey": {sessionKey}, "agentId": {caller.Confinement.Agent}}
	for _, name := range []string{"meta", "playback"} {
		if asked.Has(name) {
			query.Set(name, asked.Get(name))
		}
	}
	exchange.out.URL.RawQuery = query.Encode()
	return nil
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

// namesUpload reports whether a query has one source, however it is read, and that is an upload.
func namesUpload(target *url.URL) bool {
	query, err := url.ParseQuery(target.RawQuery)
	return err == nil && len(query["source"]) == 1 && confine.IsUpload(query.Get("source"))
}
