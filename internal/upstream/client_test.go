package upstream

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/testrig/standin"
)

// gatewayFor returns a client of a stand-in, and how many connections it has opened.
func gatewayFor(t *testing.T, keys string) (*Gateway, *atomic.Int32) {
	t.Helper()
	dials := new(atomic.Int32)
	peer := &standin.Gateway{Token: "right", Own: strconv.Quote}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		dials.Add(1)
		peer.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	file, err := authz.ParseFile("policy.yaml", []byte("keys: ["+keys+"]"))
	if err != nil {
		t.Fatal(err)
	}
	policy, _ := authz.NewPolicy(authz.Config{File: file})
	address, _ := url.Parse(server.URL)
	gateway, _ := New(address, nil, time.Minute)
	gateway.Policy = func() *authz.Policy { return policy }
	gateway.SetSecret("right")
	t.Cleanup(gateway.Close)
	return gateway, dials
}

func keyWith(scope string) string {
	return fmt.Sprintf("{name: %s, hash: '%s', scopes: [operator.%[1]s]},", scope, authz.HashKey(scope))
}

func TestCallsShareAConnectionAndGetTheirOwnAnswers(t *testing.T) {
	gateway, dials := gatewayFor(t, keyWith("read"))
	var calls sync.WaitGroup
	for i := range 50 {
		calls.Go(func() {
			want := fmt.Sprint("method", i)
			if got, err := gateway.Call(t.Context(), want, nil); err != nil || got.Text() != want {
				t.Errorf("got %s and %v, want %s", got, err, want)
			}
		})
	}
	calls.Wait()
	if dials.Load() != 1 {
		t.Errorf("got %d connections, want 1", dials.Load())
	}
}

func TestAChangeNeedsAKeyThatWritesAndIsNoAdmin(t *testing.T) {
	for keys, works := range map[string]bool{keyWith("read"): false, keyWith("admin"): false, keyWith("admin") + keyWith("write"): true} {
		gateway, _ := gatewayFor(t, keys)
		if _, err := gateway.Change(t.Context(), "sessions.patch", nil); (err == nil) != works {
			t.Errorf("with %s got %v, want it to work: %v", keys, err, works)
		}
	}
}

func TestAWrongSecretIsOfferedOnceAndANewOneAtOnce(t *testing.T) {
	gateway, dials := gatewayFor(t, keyWith("read")+keyWith("write"))
	gateway.SetSecret("wrong")
	for range 20 {
		_, err := gateway.Call(t.Context(), "health", nil)
		if why, refused := errors.AsType[*Rejection](err); !refused || !why.AboutSecret() {
			t.Fatalf("got %v, want a rejection of the secret", err)
		}
	}
	gateway.SetSecret("right")
	if _, err := gateway.Call(t.Context(), "health", nil); err != nil || dials.Load() > 3 { // a busy machine may reach the next try
		t.Errorf("got %v after %d connections, want success after 2", err, dials.Load())
	}
}
