package httpgate

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// A ticket says where a route's own credential is: in the "path", or under a
// name in the "query", a "cookie" or the "scheme" of Authorization.
type ticket struct{ where, name string }

func (t ticket) in(r *http.Request) bool {
	switch t.where {
	case "query":
		// With meta, the gateway issues a ticket and does not look at the one given.
		query := r.URL.Query()
		return query.Get(t.name) != "" && !query.Has("meta")
	case "cookie":
		return len(t.cookies(r)) > 0
	case "scheme":
		return len(r.Header["Authorization"]) == 1 && strings.HasPrefix(r.Header.Get("Authorization"), t.name+" ")
	}
	return t.where == "path"
}

func (t ticket) cookies(r *http.Request) []*http.Cookie {
	return slices.DeleteFunc(r.Cookies(), func(c *http.Cookie) bool { return t.where != "cookie" || !strings.HasPrefix(c.Name, t.name) })
}

// Secrets returns the tokens and passwords that a request carries.
func Secrets(r *http.Request) []string {
	var secrets []string
	for _, name := range []string{"Authorization", "X-Openclaw-Token", "X-Openclaw-Password"} {
		for _, value := range r.Header[name] {
			if scheme, token, _ := strings.Cut(value, " "); strings.EqualFold(scheme, "Bearer") {
				value = token
			}
			secrets = append(secrets, strings.TrimSpace(value))
		}
	}
	query := r.URL.Query()
	return slices.Concat(secrets, query["token"], query["password"])
}

// Strip removes a request's credentials, except the target's own ticket. It
// reports whether there were any.
func (g *Gate) Strip(r *http.Request, t Target) (removed bool) {
	if !t.Ticketed {
		t.ticket = ticket{}
	}
	cookies, query := t.ticket.cookies(r), r.URL.RawQuery
	for name := range r.Header {
		if g.headers.class(name) == credential && (name != "Authorization" || t.ticket.where != "scheme") {
			removed = removed || name != "Cookie"
			delete(r.Header, name)
		}
	}
	for _, cookie := range cookies {
		r.AddCookie(cookie)
	}
	r.URL.RawQuery = strings.Join(slices.DeleteFunc(strings.Split(query, "&"), func(pair string) bool {
		rawName, _, _ := strings.Cut(pair, "=")
		name, err := url.QueryUnescape(rawName)
		return err != nil || (name == "token" || name == "password") && t.ticket != ticket{"query", name}
	}), "&")
	return removed || r.URL.RawQuery != query
}

// KeepTickets removes the cookies that an answer sets, unless they are a route's
// ticket. Those last minutes; another grant could outlive the key.
func (g *Gate) KeepTickets(h http.Header) {
	h["Set-Cookie"] = slices.DeleteFunc(h["Set-Cookie"], func(line string) bool {
		return !slices.ContainsFunc(g.rows, func(r row) bool { return r.ticket.where == "cookie" && strings.HasPrefix(line, r.ticket.name) })
	})
}
