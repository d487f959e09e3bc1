package proxy_test

import (
	"strings"
	"testing"

	"methodgate/authz"
	"methodgate/proxy"
)

// What the proxy remembers of one hello-ok must not show in the next, if anything differs.
func TestEachHelloIsNarrowedForItsOwnClient(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{Policy: policyOf(authz.Config{Profile: authz.Auto}, "deny: [terminal.*]")})
	expect := func(hello, methods string) {
		t.Helper()
		c, g := r.pair()
		contains(t, signIn(c, g, connectWith(""), hello), `"methods":[`+methods+`]`)
	}
	for range 2 {
		expect(helloAs("operator", reader), `"health"`)
		expect(helloAs("operator", admin), `"health","chat.send"`)
	}
	expect(strings.Replace(helloAs("operator", reader), "health", "status", 1), `"status"`)
	expect(strings.Replace(helloAs("operator", reader), "health", "new.thing", 1), `"new.thing"`)
	expect(helloAs("operator", admin), `"health","chat.send"`)
	r.SetPolicy(policyOf(authz.Config{Profile: authz.Auto}, "deny: [chat.*]"))
	expect(helloAs("operator", admin), `"health","terminal.open"`)
	advertising := strings.Replace(helloAs("operator", reader), "health", "new.thing", 1)
	r.SetPolicy(policyOf(authz.Config{}, "deny: [chat.*]"))
	expect(advertising, ``)
	r.SetPolicy(policyOf(authz.Config{Profile: authz.Auto}, "deny: [chat.*]"))
	expect(advertising, `"new.thing"`)
}
