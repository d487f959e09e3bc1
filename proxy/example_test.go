package proxy_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http/httptest"
	"net/url"

	"methodgate/authz"
	"methodgate/internal/testrig/standin"
	"methodgate/proxy"
)

// The sidecar itself answers acme.hello, which the policy opens to readers.
func ExampleHandler() {
	gateway := httptest.NewServer(&standin.Gateway{})
	defer gateway.Close()

	rules := must(authz.ParseFile("rules", []byte("methods: {acme.hello: operator.read}")))
	p := must(proxy.New(proxy.Config{
		Upstream: must(url.Parse(gateway.URL)),
		Policy:   must(authz.NewPolicy(authz.Config{File: rules})),
		Handlers: map[string]proxy.Handler{
			"acme.hello": func(_ context.Context, call proxy.Call) (json.RawMessage, error) {
				return json.Marshal("hello, " + call.Client.Role)
			},
		},
	}))
	sidecar := httptest.NewServer(p)
	defer sidecar.Close()

	ctx := context.Background()
	client := must(standin.Dial(ctx, sidecar.URL, standin.Login{Scopes: []string{"operator.read"}}))
	fmt.Println(string(must(client.Call(ctx, "acme.hello", "{}")).Payload))
	_ = client.CloseNow()
	p.Shutdown(ctx)
	// Output: "hello, operator"
}
