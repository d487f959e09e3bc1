package proxy_test

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/proxy"
)

func rotated(fields string, graceEnds time.Time) *authz.Policy {
	const entry = "keys: [{name: k, hash: '%s', device: %s, previous: ['%s'], %s}]"
	old := authz.Secret{Hash: authz.HashKey("k"), Until: graceEnds}
	return policyOf(authz.Config{Profile: authz.Auto}, fmt.Sprintf(entry, authz.HashKey("new"), old.Hash.DeviceText(), old, fields))
}

func TestAnEarlierSecretAndItsTokensWorkUntilTheGraceEnds(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, proxy.Config{}, "")
	name := c.Policy().KeyNamed("k").Name
	before := c.token("al", time.Hour)
	al, own := c.join("al")
	c.SetPolicy(rotated(perUser, time.Now().Add(time.Hour)))
	relay(al, own, 1, "sessions.list", "{}", "{}")
	during := regexp.MustCompile(`mg_[^"]+`).FindString(c.post("/methodgate/v1/tokens", bearer(name), `{"user":"al"}`))
	for _, secret := range []string{"k", "new", before, during} {
		contains(t, c.post("/v1/responses", bearer(secret)+"\nX-OpenClaw-Session-Key: s", `{"user":"al"}`), "200 ")
		contains(t, c.got().Header.Get("X-Openclaw-Session-Key"), prefixOf("al"))
	}
	c.SetPolicy(rotated(perUser, time.Now().Add(time.Second)))
	al.expectClose(1008)
	own.expectClose(1001)
	for secret, want := range map[string]string{"k": "401 ", before: "401 ", during: "401 ", "new": "200 "} {
		contains(t, c.post("/v1/responses", bearer(secret), `{"user":"al"}`), want)
	}
}

func TestTheSharedTokenIsAKeyLikeAnyOtherAndCannotBeGuessed(t *testing.T) {
	t.Parallel()
	r := keyRig(t, "k", "scopes: [operator.write], openai: true, shared_token: true, deny: [status]")
	c, g, _, hello := r.login(gatewayToken)
	contains(t, hello, "hello-ok")
	c.send(req("1", "status"))
	contains(t, c.text(), "denied for this key")
	for i, route := range []struct{ path, refusal string }{{"/v1/responses", "401 "}, {"/tools/invoke", "403 "}} {
		from := fmt.Sprint("\nX-Forwarded-For: 203.0.113.", i+1)
		contains(t, r.post("/v1/responses", bearer(gatewayToken)+from, "{}"), "200 ")
		contains(t, r.post(route.path, bearer("guess")+from, "{}"), route.refusal)
		eventually(t, "the address to be locked out", func() bool {
			r.post(route.path, bearer("guess")+from, "{}")
			answer := r.post("/v1/responses", bearer(gatewayToken)+from, "{}")
			for len(r.web) > 0 {
				<-r.web
			}
			return strings.HasPrefix(answer, "429 ")
		})
		contains(t, r.post("/v1/responses", bearer("k")+from, "{}"), "200 ")
	}
	if got := r.Stats().WrongCredentials; got < 20 {
		t.Errorf("got %d wrong credentials, want 20 or more", got)
	}
	r.SetPolicy(boundPolicy("scopes: [operator.write]"))
	c.expectClose(1008)
	g.expectClose(1001)
}

func TestWithNoKeysWrongTokensAreCounted(t *testing.T) {
	t.Parallel()
	r := newRig(t, proxy.Config{}, answering(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnauthorized) }))
	r.fetch("GET /control-ui-config.json", "", "")
	r.fetch("GET /control-ui-config.json", bearer("wrong"), "")
	for _, code := range []string{"AUTH_TOKEN_MISMATCH", "PAIRING_REQUIRED"} {
		c, g := r.pair()
		signIn(c, g, connectWith(""), `{"type":"res","id":"c","ok":false,"error":{"code":"INVALID_REQUEST","details":{"code":"`+code+`"}}}`)
	}
	if got := r.Stats().WrongCredentials; got != 2 {
		t.Errorf("got %d, want one on each wire", got)
	}
}
