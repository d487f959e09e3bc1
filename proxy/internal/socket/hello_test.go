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
		const answer = `{"type":"res","id":"c","ok":true,"payload":{"type":"hello-ok","features":{"methods":["health"]}}}`
		hello, _ := h.Parse(frames.Message{[]byte(answer)}, frames.ID(`"c"`))
		h.unlisted(policy, hello)
		h.narrowFeatures(hello, policy, authz.Principal{Role: authz.Operator, Scopes: scopes})
	}
	if n := h.narrowed.Len(); n == 0 || n > 256 {
		t.Errorf("%d are remembered", n)
	}
}
