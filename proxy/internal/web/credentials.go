package web

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"methodgate/internal/admit/routes"
	"methodgate/internal/headers"
)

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
func strip(r *http.Request, table *headers.Table, keep routes.Ticket) (removed bool) {
	cookies := keep.Cookies(r)
	for name := range r.Header {
		if !table.IsCredential(name) || name == "Authorization" && keep.IsAuthorization() {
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
		return err != nil || isSecret && !keep.IsParam(name)
	})
	r.URL.RawQuery = strings.Join(kept, "&")
	return removed || r.URL.RawQuery != query
}
