package admit

import (
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/admit/routes"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
)

func policyWith(t *testing.T, file string) *authz.Policy {
	parsed, err := authz.ParseFile("p", []byte(file))
	if err != nil {
		t.Fatal(err)
	}
	policy, _ := authz.NewPolicy(authz.Config{Profile: authz.Auto, File: parsed})
	return policy
}

// decideHTTP takes a verb and a path. caller may be nil.
func decideHTTP(t *testing.T, request string, from HTTP, caller *authn.Caller) Decision {
	from.Route = classify(t, request)
	from.Completion = &confine.Completion{}
	from.Avatar = "a"
	return Evaluate(&Request{Caller: caller, HTTP: &from})
}

func classify(t *testing.T, request string) routes.Target {
	hooks, _ := routes.Parse("GET /hooks/*")
	table, _ := routes.NewTable("", []routes.Route{hooks})
	verb, path, _ := strings.Cut(request, " ")
	return table.Classify(httptest.NewRequestWithContext(t.Context(), verb, path, nil))
}

// summary returns a decision's status on HTTP, or 0, and its reason.
func summary(decision Decision) string {
	if decision.Action == Refuse {
		return fmt.Sprint(int(decision.Refusal.Kind), " ", decision.Refusal.Reason)
	}
	return fmt.Sprint("0 ", decision.Grounds.Reason)
}

// callerOf returns the holder of the policy's key k, or its user.
func callerOf(t *testing.T, policy *authz.Policy, user string) *authn.Caller {
	credential := authn.Credential{Key: policy.KeyNamed("k")}
	if user != "" {
		credential.User = authn.User{Name: user, Until: time.Now().Add(time.Hour)}
	}
	caller, err := authn.New(policy).Admit(credential.Login())
	if err != nil {
		t.Fatal(err)
	}
	return caller
}

func withKey(t *testing.T, entry string) *authz.Policy {
	return policyWith(t, fmt.Sprintf("keys: [{name: k, hash: '%s', %s}]", authz.HashKey("k"), entry))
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
			withKeys, without := decideHTTP(t, request, HTTP{Policy: open, KeyMode: true}, nil), decideHTTP(t, request, HTTP{Policy: open}, nil)
			if (withKeys.Action != Refuse) != (kind == "ticket" || kind == "page") || (without.Action != Refuse) == (kind == "runs") ||
				(withKeys.Action == Rewrite) != (kind == "page") || (withKeys.Credentials == KeepTicket) != (kind == "ticket") {
				t.Errorf("%s %s: a stranger gets %s, and where there are no keys %s", request, what, summary(withKeys), summary(without))
			}
			if kind == "ticket" && decideHTTP(t, strings.ToUpper(request), HTTP{Policy: open}, nil).Action != Refuse {
				t.Errorf("%s passes in another spelling", request)
			}
			if method != "" && summary(decideHTTP(t, request, HTTP{Policy: policyWith(t, "deny: ["+method+"]")}, nil)) != "403 denied" {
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
		{"scopes: [operator.read]", "", "GET /avatar/x", "0 ui_route"},
		{"scopes: [operator.pairing]", "", "GET /avatar/x", "403 missing_scope"},
		{writes + ", allow: ['*'], params: {chat.send: {deliver: []}}", "", "POST /v1/responses", "403 outside_params"},
		{writes + ", allow: ['*'], params: {chat.send: {deliver: []}}", "", "GET /v1/models", "0 openai_route"},
		{writes + ", agent: a", "", "GET /__openclaw__/assistant-media?mediaTicket=x", "0 ticket"},
		{"scopes: [operator.write]", "", "POST /v1/responses", "403 closed_route"},
		{"scopes: [operator.read], openai: true", "", "GET /v1/models", "403 missing_scope"},
		{perUser, "", "POST /methodgate/v1/tokens", "0 token_route"},
		{perUser, "al", "POST /methodgate/v1/tokens", "403 closed_route"},
		{perUser, "al", "POST /v1/responses", "403 closed_route"},
	} {
		policy := withKey(t, c.entry)
		from := HTTP{Policy: policy, KeyMode: true, HasSecret: true, KeyShaped: true, KnownKey: true}
		if got := summary(decideHTTP(t, c.request, from, callerOf(t, policy, c.user))); got != c.want {
			t.Errorf("%s with %s: got %s, want %s", c.request, c.entry, got, c.want)
		}
	}
}

func TestOnlyARouteThatTakesKeysAsksForOne(t *testing.T) {
	stranger := HTTP{Policy: policyWith(t, "{}"), KeyMode: true}
	for request, want := range map[string]string{"GET /avatar/x": "401 bad_key", "GET /v1/models": "401 bad_key", "POST /tools/invoke": "403 closed_route"} {
		if got := summary(decideHTTP(t, request, stranger, nil)); got != want {
			t.Errorf("%s: got %s, want %s", request, got, want)
		}
	}
}

func TestARouteOfNoKnownMethodNeedsAReader(t *testing.T) {
	for scope, want := range map[string]string{"operator.read": "0 ui_route", "operator.pairing": "403 unknown_method"} {
		from := &HTTP{Route: routes.Target{Class: routes.UI, Method: "unheard.of"}}
		if got := summary(evaluateKey(from, callerOf(t, withKey(t, "scopes: ["+scope+"]"), ""))); got != want {
			t.Errorf("%s: got %s, want %s", scope, got, want)
		}
	}
}

func TestRoutesThatServeWhatOthersMade(t *testing.T) {
	const own = "/__openclaw__/"
	for want, paths := range map[routes.Content][]string{
		routes.FileContent: {
			"/avatar/main", "/api/users/a/avatar", "/api/chat/media/outgoing/a/b", "/api/artifacts/download/a/b", own + "assistant-media",
			own + "catalog-icon/a", own + "link-favicon/a", own + "plugin-icon/a", own + "plugin-activity-icon/a", own + "plugin-theme-art/a",
			own + "workspace-icon/a", own + "channel-avatar/a", own + "ASSISTANT-media/", "/a/b/c/d/e" + own + "assistant-media", "/a/../b",
		},
		routes.AppContent: {
			own + "board/a", own + "mcp-app/view", own + "canvas/a", own + "a2ui/a", own + "cap/t" + own + "canvas/a", own + "cap/t" + own + "a2ui/a",
		},
		routes.OwnContent: {"/", "/assets/a.js", "/chat/avatar/main", own + "mcp-app", own + "plugins/control-ui/a/index.js"},
	} {
		for _, path := range paths {
			if got := classify(t, "GET "+path).Content; got != want {
				t.Errorf("%s serves %q, want %q", path, got, want)
			}
		}
	}
}
