package proxy_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/testrig/launch"
	"methodgate/proxy"
)

// withOthers returns a policy with the per-user key k, and more keys whose secrets are their names.
func withOthers(config authz.Config, fields string, others map[string]string) *authz.Policy {
	text := fmt.Sprintf("keys:\n- {name: k, hash: '%s', %s}\n", authz.HashKey("k"), perUser+fields)
	for name, entry := range others {
		text += fmt.Sprintf("- {name: %s, hash: '%s', %s}\n", name, authz.HashKey(name), entry)
	}
	return policyOf(config, text)
}

func TestOnlyAnAdminsKeyGetsTheOwnersData(t *testing.T) {
	t.Parallel()
	p := newProvider(t)
	p.set("s1", "al@example.com")
	o := newOffice(t, p, time.Hour)
	const admin = "scopes: [operator.admin]"
	keys := map[string]string{
		"owner": admin, "listed": admin + ", allow: [health]", "late": admin + ", expires: 2020-01-01", "old": admin + ", shared_token: true",
		"reader": "scopes: [operator.read], trusted: true", "writer": "scopes: [operator.write], trusted: true", "node": "role: node",
		"kiosk": "scopes: [operator.write], agent: shop", "zoe": "scopes: [operator.write], agent: home, sessions: private",
	}
	o.SetPolicy(withOthers(authz.Config{}, staff, keys))
	o.expectSpent(0)
	al := o.signIn("s1")

	contains(t, o.fetch("GET /methodgate/v1/usage", bearer(gatewayToken), ""), "401 ") // as for a wrong guess
	refused := []string{"Cookie: x=y", "Authorization: Basic owner", "X-Api-Key: owner", al.cookie() + ownPage}
	for _, secret := range []string{"k", "listed", "reader", "writer", "node", "kiosk", "zoe", o.crowd.token("al", time.Hour), al.apiToken()} {
		refused = append(refused, bearer(secret))
		contains(t, o.fetch("GET /methodgate/owner", bearer(secret), "")[:3], "403")
	}
	for _, header := range append(refused, bearer("late"), bearer(gatewayToken), bearer("old"), bearer("wrong")) {
		for _, line := range []string{"GET /methodgate/v1/usage", "POST /methodgate/v1/usage?format=csv"} {
			if got := o.fetch(line, header, ""); got[:3] != "401" && got[:3] != "403" {
				t.Errorf("%s with %s: got %.200s", line, header, got)
			}
		}
	}
	page := o.fetch("GET /methodgate/owner", "", "")
	contains(t, page, "200 ", "default-src 'none'")
	lacks(t, page, "kiosk", "zoe")
	contains(t, o.fetch("GET /methodgate/v1/usage", bearer("owner"), ""), "200 ", "no-store", `"key":"zoe"`, `"expired":true`)
	contains(t, o.fetch("GET /methodgate/v1/usage?month=2001-01", bearer("owner"), ""), "400 ", "the store has only")

	o.SetPolicy(withOthers(authz.Config{MaxScopes: authz.KnownScopes([]string{"operator.write"})}, staff, keys))
	contains(t, o.fetch("GET /methodgate/v1/usage", bearer("owner"), ""), "403 ")
}

func TestTheOwnerIsToldAndTopsUp(t *testing.T) {
	t.Parallel()
	var posted launch.Output
	release := make(chan struct{})
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body := must(io.ReadAll(r.Body))
		select {
		case <-release:
			_, _ = posted.Write(body)
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(receiver.Close)
	const budget = ", user_budget: 100/month"
	c := newCrowd(t, proxy.Config{StateDir: t.TempDir(), NotifyURL: must(url.Parse(receiver.URL))}, budget)
	owner := map[string]string{"owner": "scopes: [operator.admin]"}
	c.SetPolicy(withOthers(authz.Config{Profile: authz.Auto}, budget, owner))
	c.expectSpent(0)
	al, own := c.join("al")
	bo, _ := c.join("bo") // who has spent through another replica
	al.send(call("p", "chat.send", `{"sessionKey":"main","idempotencyKey":"first","message":"hi"}`))
	own.send(result(rawjson.Value(own.text()).Get("id").Text(), "{}"))
	al.text()
	c.emit("session.message", "al", `"message":`+reply("a", 100))
	c.emit("session.message", "bo", `"message":`+reply("b", 100))
	c.expectSpent(200)
	al.send(send("hi"))
	contains(t, al.text(), "BUDGET_SPENT")
	al.text()
	contains(t, c.fetch("GET /methodgate/v1/usage", bearer("owner"), ""), `"user":"al","tokens":100`, `"user":"bo","tokens":100`,
		`"connections":2`, `"code":"budget_spent","reason":"chat.send: your token budget for this month is spent`)

	// All this while the receiver has answered nothing.
	topUp := fmt.Sprintf(", top_ups: [{user: al, amount: 1k, at: %s}]", time.Now().Format(time.RFC3339))
	c.SetPolicy(withOthers(authz.Config{Profile: authz.Auto}, budget+topUp, owner))
	al.ask(authz.WhoAmI, `"spent":100,"budget":1100,"top_up":1000`)
	al.send(send("again"))
	contains(t, own.text(), "again")
	bo.send(send("hi"))
	contains(t, bo.text(), "BUDGET_SPENT")

	close(release)
	eventually(t, "the notifications", func() bool { return strings.Contains(posted.String(), `"user":"al","percent":100`) })
	contains(t, posted.String(), `"key":"k","user":"al","percent":80,"unit":"tokens","spent":100,"budget":100,"period":"month"`)
}
