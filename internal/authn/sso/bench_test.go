package sso

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"testing"
	"time"

	"methodgate/internal/authn"
	"methodgate/internal/authn/openid"
)

type tab struct{ ended func() }

func (tab) Renewed(*authn.Caller) {}
func (t tab) Ended(error)         { t.ended() }

// BenchmarkLeavers times how long it takes to cut off 1,000 open tabs whose checks are all due, at a provider that takes a second.
func BenchmarkLeavers(b *testing.B) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/token" {
			time.Sleep(time.Second)
			w.WriteHeader(http.StatusBadRequest)
			return
		}
		fmt.Fprintf(w, `{"issuer":"http://%[1]s","authorization_endpoint":"http://%[1]s/in","token_endpoint":"http://%[1]s/token"}`, r.Host)
	}))
	defer server.Close()
	for b.Loop() {
		s, policy := newService(b, b.TempDir())
		s.config.Provider = openid.New(openid.Config{Issuer: server.URL, ClientSecret: func() string { return "s" }})
		var open sync.WaitGroup
		for i := range 1000 {
			open.Add(1)
			cookie := s.put(signedIn("1", strconv.Itoa(i)))
			if _, err := s.auth.Lease(s.Verify(cookie, policy, time.Now()).Login(), tab{sync.OnceFunc(open.Done)}); err != nil {
				b.Fatal(err)
			}
		}
		s.config.Recheck = time.Millisecond
		ctx, stop := context.WithCancel(b.Context())
		go s.Run(ctx)
		open.Wait()
		stop()
	}
}
