package web

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"methodgate/internal/headers"
)

// A ticket is the gateway's word for a short-lived credential of one route's own. This
// type says where a request has it.
type ticket struct {
	place place
	name  string
}

type place string

const (
	inPath   place = "path"
	inQuery  place = "query"
	inCookie place = "cookie" // whose name starts with the ticket's
	inScheme place = "scheme" // of Authorization
)

func (t ticket) in(r *http.Request) bool {
	switch t.place {
	case inPath:
		return true
	case inQuery:
		// With meta, the gateway issues a ticket and does not look at the one given.
		query := r.URL.Query()
		return query.Get(t.name) != "" && !query.Has("meta")
	case inCookie:
		return len(t.cookies(r)) > 0
	case inScheme:
		values := r.Header["Authorization"]
		return len(values) == 1 && strings.HasPrefix(values[0], t.name+" ")
	}
	return false
}

func (t ticket) cookies(r *http.Request) []*http.Cookie {
	return slices.DeleteFunc(r.Cookies(), func(cookie *http.Cookie) bool { return !t.isCookie(cookie.Name) })
}

func (t ticket) isCookie(name string) bool {
	return t.place == inCookie && strings.HasPrefix(name, t.name)
}

// apiKeyHeader is where some OpenAI clients put their key. A webhook may have its own secret there.
const apiKeyHeader = "X-Api-Key"

// secretsOf returns the tokens and passwords that a request carries.
func secretsOf(r *http.Request) []string {
	var secrets []string
	for _, name := range []string{"Authorization", "X-Openclaw-Token", "X-Openclaw-Password", apiKeyHeader} {
		for _, value := range r.Header[name] {
			if scheme, token, _ := strings.Cut(value, " "); strings.EqualFold(scheme, "Bearer") {
				value = token
			}
			if secret := strings.TrimSpace(value); secret != "" {
				secrets = append(secrets, secret)
			}
		}
	}
	query := r.URL.Query()
	return slices.Concat(secrets, query["token"], query["password"])
}

// quotes are what a settings file or a web page leaves round a key.
const quotes = "\"'`<>“”‘’"

func anyKeyShaped(secrets []string) bool {
	return slices.ContainsFunc(secrets, func(secret string) bool { return strings.HasPrefix(strings.TrimLeft(secret, quotes), "mg_") })
}

func anyQuoted(secrets []string) bool {
	return slices.ContainsFunc(secrets, func(secret string) bool { return strings.Trim(secret, quotes) != secret })
}

// strip removes a request's credentials, except one ticket. It reports whether there
// were any but cookies.
func strip(r *http.Request, table *headers.Table, keep ticket) (removed bool) {
	cookies := keep.cookies(r)
	for name := range r.Header {
		if !table.IsCredential(name) || name == "Authorization" && keep.place == inScheme {
			continue
		}
		removed = removed || name != "Cookie"
		delete(r.Header, name)
	}
	for _, cookie := range cookies {
		r.AddCookie(cookie)
	}
	query := r.URL.RawQuery
	kept := slices.DeleteFunc(strings.Split(query, "&"), func(pair string) bool {
		escaped, _, _ := strings.Cut(pair, "=")
		name, err := url.QueryUnescape(escaped)
		isSecret := name == "token" || name == "password"
		return err != nil || isSecret && keep != ticket{place: inQuery, name: name}
	})
	r.URL.RawQuery = strings.Join(kept, "&")
	return removed || r.URL.RawQuery != query
}

// keepTickets removes the cookies that an answer sets, unless they are a route's
// ticket. Those last minutes; another grant could outlive the key.
func (rs *Routes) keepTickets(header http.Header) {
	header["Set-Cookie"] = slices.DeleteFunc(header["Set-Cookie"], func(line string) bool {
		return !slices.ContainsFunc(rs.rows, func(route row) bool { return route.ticket.isCookie(line) })
	})
}
