package routes

import (
	"net/http"
	"slices"
	"strings"
)

// A Ticket is the gateway's word for a short-lived credential of one route's own. This
// type says where a request has it.
type Ticket struct {
	location location
	name     string
}

type location string

const (
	inPath   location = "path"
	inQuery  location = "query"
	inCookie location = "cookie" // whose name starts with the ticket's
	inScheme location = "scheme" // of Authorization
)

func (t Ticket) in(r *http.Request) bool {
	switch t.location {
	case inPath:
		return true
	case inQuery:
		// With meta, the gateway issues a ticket and does not look at the one given.
		query := r.URL.Query()
		return query.Get(t.name) != "" && !query.Has("meta")
	case inCookie:
		return len(t.Cookies(r)) > 0
	case inScheme:
		values := r.Header["Authorization"]
		return len(values) == 1 && strings.HasPrefix(values[0], t.name+" ")
	}
	return false
}

// Cookies returns those of a request that are the ticket.
func (t Ticket) Cookies(r *http.Request) []*http.Cookie {
	return slices.DeleteFunc(r.Cookies(), func(cookie *http.Cookie) bool { return !t.isCookie(cookie.Name) })
}

func (t Ticket) isCookie(name string) bool {
	return t.location == inCookie && strings.HasPrefix(name, t.name)
}

// KeepTickets removes the cookies that an answer sets, unless they are a route's
// ticket. Those last minutes; another grant could outlive the key.
func (t *Table) KeepTickets(header http.Header) {
	header["Set-Cookie"] = slices.DeleteFunc(header["Set-Cookie"], func(line string) bool {
		return !slices.ContainsFunc(t.rows, func(route row) bool { return route.Ticket.isCookie(line) })
	})
}

// IsAuthorization reports whether the ticket is in the Authorization header.
func (t Ticket) IsAuthorization() bool { return t.location == inScheme }

// IsParam reports whether the ticket is the query's parameter of that name.
func (t Ticket) IsParam(name string) bool { return t.location == inQuery && t.name == name }
