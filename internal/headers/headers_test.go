package headers

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/tsv"
)

// TestWhatPasses states each class apart from the table, from which it takes only names.
func TestWhatPasses(t *testing.T) {
	const (
		harmless = `Accept Accept-Encoding Accept-Language Access-Control-Request-Headers Access-Control-Request-Method
			Access-Control-Request-Private-Network Cache-Control Content-Encoding Content-Length Content-Type Dnt Idempotency-Key If-Match
			If-Modified-Since If-None-Match If-Range If-Unmodified-Since Last-Event-Id Pragma Priority Range Referer Sec-Ch-A Service-Worker
			Traceparent Upgrade-Insecure-Requests User-Agent Origin Sec-Fetch-A Tailscale-Funnel-Request X-Openclaw-Scopes`
		credentials = "Authorization Cookie X-Openclaw-Password X-Openclaw-Token"
		identities  = "Cf-Access-A Remote-A X-Auth-Request-A X-Authentik-A X-Goog-Authenticated-User-A X-Goog-Iap-A X-Pomerium-A X-Remote-A"
		oneHop      = "Connection Expect Host Keep-Alive Proxy-A Sec-Websocket-A Te Trailer Transfer-Encoding Upgrade"
	)
	table, _ := New(nil)
	names := strings.Fields(harmless + " " + credentials + " " + identities + " " + oneHop)
	for row := range tsv.Rows(tableText) {
		names = append(names, strings.ReplaceAll(row[0], "*", "A"))
	}
	for _, name := range names {
		in := func(list string) bool { return slices.Contains(strings.Fields(list), name) }
		passes := func(trusted bool, options Options) bool {
			options.Ceiling = authz.Admin
			return table.ForGateway(&http.Request{Header: http.Header{name: {"x"}}}, authn.Source{Trusted: trusted}, options)[name] != nil
		}
		_, err := New([]string{name})
		switch {
		case passes(false, Options{}) != (in(harmless) || in(credentials)), table.IsCredential(name) != in(credentials):
			t.Errorf("%s is in the wrong class", name)
		case passes(false, Options{Opened: true}) == (in(identities) || in(oneHop)), (err != nil) != (in(identities) || in(oneHop)):
			t.Errorf("%s is wrong on an opened route", name)
		case passes(true, Options{Identity: true}) == in(oneHop):
			t.Errorf("%s is wrong from a trusted proxy", name)
		}
	}
}
