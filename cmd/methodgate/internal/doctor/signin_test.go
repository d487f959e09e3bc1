package doctor

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"methodgate/internal/authn/openid"
)

func TestTheProvidersFixIsForTheCauseThatWasSeen(t *testing.T) {
	serve := func(start func(*httptest.Server), discovery int, code string) string {
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			if r.URL.Path == "/token" {
				w.WriteHeader(http.StatusBadRequest)
				fmt.Fprintf(w, `{"error":%q}`, code)
				return
			}
			w.WriteHeader(discovery)
			fmt.Fprintf(w, `{"issuer":"http://%[1]s","authorization_endpoint":"http://%[1]s/in","token_endpoint":"http://%[1]s/token"}`, r.Host)
		}))
		server.Config.ErrorLog = log.New(io.Discard, "", 0)
		t.Cleanup(server.Close)
		start(server)
		return server.URL
	}
	plain := (*httptest.Server).Start
	closed := func(server *httptest.Server) {
		server.Start()
		server.Close()
	}
	for _, c := range []struct{ issuer, want string }{
		{serve(plain, 200, "invalid_grant"), "passes"},
		{serve(plain, 200, "invalid_request"), "passes"}, // as at Zitadel
		{serve(plain, 200, "invalid_client"), "copy both"},
		{serve(plain, 200, "") + "/", "letter for letter"},
		{serve(plain, 404, ""), "letter for letter"},
		{serve(plain, 503, ""), "try again later"},
		{serve((*httptest.Server).StartTLS, 200, ""), "SSL_CERT_FILE"},
		{serve(closed, 200, ""), "reach that host"},
	} {
		provider := openid.New(openid.Config{Issuer: c.issuer, ClientSecret: func() string { return "s" }})
		got := "passes"
		if err := provider.CheckClient(t.Context()); err != nil {
			got = providerFix(err)
		}
		provider.Close()
		if !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q", c.issuer, got, c.want)
		}
	}
}
