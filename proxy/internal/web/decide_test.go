package web

import (
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
)

func policyWith(t *testing.T, file string) *authz.Policy {
	parsed, err := authz.ParseFile("p", []byte(file))
	if err != nil {
		t.Fatal(err)
	}
	policy, _ := authz.NewPolicy(authz.Config{Profile: authz.Auto, File: parsed})
	return policy
}

func verdictFor(t *testing.T, request string, from client) verdict {
	verb, path, _ := strings.Cut(request, " ")
	return decide(gate(t).classify(httptest.NewRequestWithContext(t.Context(), verb, path, nil)), from)
}

// TestEachRoute states what the gateway's routes give, apart from the table.
func TestEachRoute(t *testing.T) {
	const own = "/__openclaw__"
	for what, requests := range map[string]string{
		"runs chat.send":      "POST /v1/chat/completions, POST /v1/responses, POST /v1/embeddings",
		"runs models.list":    "GET /v1/models, GET /v1/models/x",
		"runs chat.history":   "GET /sessions/x/history",
		"runs sessions.abort": "POST /sessions/x/kill",
		"runs tools.invoke":   "POST /tools/invoke",
		"runs agent":          "POST /hooks/agent",
		"runs wake":           "POST /hooks/wake",
		"runs ": "POST /methodgate/v1/tokens, GET /v1/x, PUT /hooks/x, GET /api/v1/x, GET /api/nodes/x, GET /api/channels/x, GET /plugins/geolocation/x, " +
			"GET /browser/x, GET /desktop/x, GET /node-desktop/x, GET $/worker/x, GET $/worker-bundle/x, GET $/worker-transfer/x, GET $/cap/x/y",
		"reads assistant.media.get": "GET /control-ui-config.json, GET /__openclaw/control-ui-config.json, GET $/control-ui-config.json, GET /avatar/x, " +
			"GET $/assistant-media, GET $/catalog-icon/x, GET $/link-favicon/x, GET $/plugin-icon/x, GET $/plugin-activity-icon/x, " +
			"GET $/plugin-theme-art/x, GET $/plugins/control-ui/x",
		"reads users.list":          "GET /api/users/x/avatar",
		"reads sessions.list":       "GET $/workspace-icon/x, GET $/channel-avatar/x",
		"reads chat.history":        "GET /api/chat/media/outgoing/x",
		"reads ":                    "GET /share/session, GET $/board/x, GET $/mcp-app/view, GET $/canvas/x, GET $/a2ui/x, GET /oauth/provider/callback, GET /oauth/mcp/callback",
		"ticket artifacts.download": "GET /api/artifacts/download/x/y",
		"ticket ":                   "GET /j/x, GET $/cap/x$/canvas/y, GET $/cap/x$/a2ui/y",
		"page ":                     "GET /plugins, GET /mcp, GET /plugins/x",
	} {
		kind, method, _ := strings.Cut(what, " ")
		for request := range strings.SplitSeq(strings.ReplaceAll(requests, "$", own), ", ") {
			open := policyWith(t, "{}")
			withKeys, without := verdictFor(t, request, client{policy: open, keyMode: true}), verdictFor(t, request, client{policy: open})
			if withKeys.decision.Allow != (kind == "ticket" || kind == "page") || without.decision.Allow == (kind == "runs") ||
				withKeys.servePage != (kind == "page") || (withKeys.decision.Reason == "ticket") != (kind == "ticket") {
				t.Errorf("%s: a stranger gets %+v, and where there are no keys %+v", request, withKeys, without)
			}
			if kind == "ticket" && verdictFor(t, strings.ToUpper(request), client{policy: open}).decision.Allow {
				t.Errorf("%s passes in another spelling", request)
			}
			if method != "" && verdictFor(t, request, client{policy: policyWith(t, "deny: ["+method+"]")}).decision.Reason != authz.Denied {
				t.Errorf("%s is open though %s is denied", request, method)
			}
		}
	}
}

func TestVerdictsForKeys(t *testing.T) {
	const writes, perUser = "scopes: [operator.write], openai: true", "scopes: [operator.write], agent: a, sessions: per-user"
	for _, c := range []struct{ entry, user, request, want string }{
		{writes, "", "POST /v1/responses", "0 openai_route"},
		{writes, "", "GET /avatar/x", "0 ui_route"},
		{writes, "", "POST /tools/invoke", "403 closed_route"},
		{writes, "", "GET /hooks/x", "403 closed_route"},
		{writes, "", "POST /v1/v1/responses", "404 closed_route"},
		{writes, "", "POST /methodgate/v1/tokens", "403 closed_route"},
		{writes + ", deny: [chat.send]", "", "POST /v1/responses", "403 not_in_key"},
		{writes + ", agent: a", "", "GET /avatar/x", "0 ui_route"},
		{writes + ", agent: a", "", "GET /__openclaw__/plugin-icon/x", "403 outside_agent"},
		{perUser, "", "GET /avatar/x", "403 outside_agent"},
		{writes + ", allow: ['*'], params: {chat.send: {deliver: []}}", "", "POST /v1/responses", "403 outside_params"},
		{writes + ", allow: ['*'], params: {chat.send: {deliver: []}}", "", "GET /v1/models", "0 openai_route"},
		{writes + ", agent: a", "", "GET /__openclaw__/assistant-media?mediaTicket=x", "0 ticket"},
		{"scopes: [operator.write]", "", "POST /v1/responses", "403 closed_route"},
		{"scopes: [operator.read], openai: true", "", "GET /v1/models", "403 missing_scope"},
		{perUser, "", "POST /methodgate/v1/tokens", "0 token_route"},
		{perUser, "al", "POST /methodgate/v1/tokens", "403 closed_route"},
		{perUser, "al", "POST /v1/responses", "403 closed_route"},
	} {
		policy := policyWith(t, fmt.Sprintf("keys: [{name: k, hash: '%s', %s}]", authz.HashKey("k"), c.entry))
		key := policy.KeyNamed("k")
		login := authn.Login{Who: authz.Principal{Role: key.Role, Scopes: key.Scopes, Key: key}}
		if c.user != "" {
			login.User = authn.User{Name: c.user, Until: time.Now().Add(time.Hour)}
		}
		caller, _ := authn.New(policy).Admit(login)
		got := verdictFor(t, c.request, client{policy: policy, keyMode: true, hasSecret: true, keyShaped: true, knownKey: true, caller: caller})
		if fmt.Sprint(int(got.kind), " ", got.decision.Reason) != c.want {
			t.Errorf("%s with %s: got %+v", c.request, c.entry, got)
		}
	}
}

func TestOnlyARouteThatTakesKeysAsksForOne(t *testing.T) {
	stranger := client{policy: policyWith(t, "{}"), keyMode: true}
	for request, want := range map[string]int{"GET /avatar/x": 401, "GET /v1/models": 401, "POST /tools/invoke": 403} {
		if got := verdictFor(t, request, stranger); int(got.kind) != want {
			t.Errorf("%s: got %+v", request, got)
		}
	}
}

func TestARouteOfNoKnownMethodNeedsAReader(t *testing.T) {
	for scope, allowed := range map[string]bool{"operator.read": true, "operator.pairing": false} {
		policy := policyWith(t, fmt.Sprintf("keys: [{name: k, hash: '%s', scopes: [%s]}]", authz.HashKey("k"), scope))
		key := policy.KeyNamed("k")
		caller, _ := authn.New(policy).Admit(authn.Login{Who: authz.Principal{Role: key.Role, Scopes: key.Scopes, Key: key}})
		if got := decideKey(target{class: ui, method: "unheard.of"}, caller); got.decision.Allow != allowed {
			t.Errorf("%s: got %+v", scope, got)
		}
	}
}
