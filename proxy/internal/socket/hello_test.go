package socket

import (
	"testing"

	"methodgate/authz"
	"methodgate/frames"
)

func TestRememberedHellosAreBounded(t *testing.T) {
	var h hellos
	policy, _ := authz.NewPolicy(authz.Config{})
	for scopes := range authz.Scopes(1000) {
		hello := frames.ParseHello(
			frames.Message{[]byte(`{"ok":true,"payload":{"type":"hello-ok","features":{"methods":["health"]}}}`)},
		)
		h.unlisted(policy, hello)
		h.narrowFeatures(hello, policy, authz.Principal{Role: authz.Operator, Scopes: scopes})
	}
	if n := h.narrowed.Len(); n == 0 || n > 256 {
		t.Errorf("%d are remembered", n)
	}
}
