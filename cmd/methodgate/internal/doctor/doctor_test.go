package doctor

import (
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
)

func TestWhatKeepsAnAgentIn(t *testing.T) {
	const config = `{"agents":{"entries":{"shop":{"modelPolicy":{"allow":["m"]},"skills":[],"tools":{"allow":["read"],"fs":{"workspaceOnly":true}}}}},"commands":{"ownerAllowFrom":["nobody"]},"session":{}}`
	policy := policyWith(t, "")
	const agents = `{"agents":[{"id":"main","workspace":"/w/shopping"},{"id":"shop","workspace":"/w/shop"}]}`
	for _, c := range []struct{ from, to, want string }{
		{"", "", ""},
		{`"ownerAllowFrom":["nobody"]`, `"allowFrom":{"*":[]}`, ""},
		{`["nobody"]`, `["nobody"],"allowFrom":{"telegram":["*"]}`, ""},
		{`["nobody"]`, `["nobody"],"allowFrom":{"*":["*"]}`, "fail slash commands"},
		{`["nobody"]`, `["nobody"],"allowFrom":{"WebChat":[" cli"]}`, "fail slash commands"},
		{`["nobody"]`, `[" "]`, "fail slash commands"},
		{`["nobody"]`, `[4711]`, ""},
		{`["nobody"]`, `["nobody"],"allowFrom":{"*":[4711,"*"]}`, "fail slash commands"},
		{`"ownerAllowFrom":["nobody"]`, `"ownerAllowFrom":[4711,"cli"],"allowFrom":{"*":[]}`, "fail slash commands"},
		{`"read"`, `"read","ls","apply-patch"`, ""},
		{`["read"]`, `[""]`, "fail it has every tool"},
		{`"read"`, `"read","a_later_tool"`, `fail its tool "a_later_tool" is not one that is known`},
		{`"read"`, `"web_search"`, `warn its tool "web_search" sends its queries to a search provider`},
		{`"read"`, `"web_fetch"`, `warn its tool "web_fetch" can send`},
		{`"allow":["read"]`, `"allow":["read"],"alsoAllow":["exec"]`, `fail its tool "exec"`},
		{`["m"]`, `[]`, "warn its keys can run any model"},
		{`"id":"shop"`, `"id":"other"`, "fail the gateway has no agent shop"},
		{`["read"]`, `[]`, "fail it has every tool"},
		{`"read"`, `"read","Exec"`, `fail its tool "exec"`},
		{`"read"`, `"group:fs"`, `fail its tool "group:fs"`},
		{`"read"`, `"sessions_send"`, `fail its tool "sessions_send" can reach other agents`},
		{`true`, `false`, "fail its tools and replies can reach any file"},
		{`"nobody"`, `"nobody","cli"`, "fail slash commands"},
		{`"nobody"`, `"telegram:1"`, "fail slash commands"},
		{`"session":{}`, `"session":{"scope":"global"}`, "fail all agents share"},
		{`/w/shopping`, `/w/shop/main`, "fail the workspace"},
		{`"skills":[],`, ``, "warn it can use the skills"},
	} {
		e := &exam{
			Setup:   Setup{Policy: policy},
			release: "2026.9.6",
			config:  rawjson.Value(strings.Replace(config, c.from, c.to, 1)),
			agents:  rawjson.Value(strings.Replace(agents, c.from, c.to, 1)),
		}
		e.checkAgent(&authz.Key{Name: "k", Agent: "shop"})
		expectFinding(t, e, c.to, c.want)
	}
}

func TestThePatchKeepsTheOwnersSenders(t *testing.T) {
	e := &exam{config: rawjson.Value(`{"commands":{"ownerAllowFrom":[4711,"*","signal:+1"],"allowFrom":{"*":[4712,"cli","ann"]}}}`)}
	e.checkCommands("agent")
	const want = `{"commands":{"allowFrom":{"*":[4712,"ann"]},"ownerAllowFrom":[4711,"signal:+1"]}}`
	if got := strings.Join(strings.Fields(string(Patch(e.findings))), ""); got != want {
		t.Errorf("got %s", got)
	}
}

// expectFinding wants the first finding to start as given, or none at all.
func expectFinding(t *testing.T, e *exam, change, want string) {
	t.Helper()
	got := ""
	if len(e.findings) > 0 {
		got = fmt.Sprint(e.findings[0].Status, " ", e.findings[0].Detail)
	}
	if !strings.HasPrefix(got, want) || (got == "") != (want == "") {
		t.Errorf("with %s: %+v", change, e.findings)
	}
}

// policyWith has a key for the agent shop, for each line of fields.
func policyWith(t *testing.T, lines ...string) *authz.Policy {
	text := "keys:\n"
	for i, fields := range lines {
		text += fmt.Sprintf("- {name: k%d, hash: '%s', scopes: [operator.write], agent: shop, %s}\n", i, authz.HashKey(fmt.Sprint(i)), fields)
	}
	file, err := authz.ParseFile("policy.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	policy, _ := authz.NewPolicy(authz.Config{File: file})
	return policy
}

func TestWhatKeepsPeopleApart(t *testing.T) {
	const config = `{"agents":{"entries":{"shop":{"tools":{"allow":["read"]},"memory":{"search":{"rememberAcrossConversations":false}}}}},
		"plugins":{"enabled":false},"hooks":{"internal":{}}}`
	const tools, hooks = "fail its tools can read", `"internal":{}`
	for _, c := range []struct{ from, to, want string }{
		{"", "", "ok"},
		{`"read"`, `"read","web_search"`, "ok"},
		{`"read"`, `"read","ls"`, tools}, {`"read"`, `"apply-patch"`, tools}, {`"read"`, `""`, tools}, {`"read"`, `" Write "`, tools},
		{`"read"`, `"memory_get"`, tools}, {`"read"`, `"sessions_spawn"`, tools}, {`"read"`, `"a_later_tool"`, tools},
		{hooks, `"internal":{"enabled":true}`, "fail hooks.internal.enabled with no entries"},
		{hooks, `"internal":{"enabled":true,"entries":{"session-memory":{"enabled":false},"boot-md":{}}}`, "ok"},
		{hooks, `"internal":{"entries":{"session-memory":{}}}`, "fail the session-memory hook"},
		{hooks, `"internal":{"entries":{"mine":{}}}`, `fail the hook "mine"`},
		{hooks, `"internal":{"load":{"extraDirs":["/x"]}}`, "fail hooks.internal.load.extraDirs"},
		{hooks, `"internal":{"enabled":false,"entries":{"mine":{}}}`, "ok"},
		{`"enabled":false`, ``, "fail before it compacts"},
		{`Conversations":false`, `Conversations":true`, "fail it may recall"},
	} {
		e := &exam{Setup: Setup{Policy: policyWith(t, "sessions: per-user")}, config: rawjson.Value(strings.Replace(config, c.from, c.to, 1))}
		e.checkPrivacy("shop")
		expectFinding(t, e, c.to, c.want)
	}
}

func TestAnAgentOfOnesOwnMayKeepNotes(t *testing.T) {
	const config = `{"agents":{"entries":{"shop":{"tools":{"allow":["read","write","memory_search"]}}}}}`
	const private = "sessions: private"
	for want, keys := range map[string][]string{"ok it has one person": {private}, "fail its tools": {private, private}, "fail its tools can": {private, ""}} {
		e := &exam{Setup: Setup{Policy: policyWith(t, keys...)}, config: rawjson.Value(config)}
		e.checkPrivacy("shop")
		expectFinding(t, e, fmt.Sprint(keys), want)
	}
	e := &exam{Setup: Setup{Policy: policyWith(t, private)}, config: rawjson.Value(config), agents: rawjson.Value(`{"agents":[{"id":"main"}]}`)}
	e.checkPrivacy("shop")
	expectFinding(t, e, "the owner's agent", `warn these agents have tools that can read its person's notes and conversations: "main"`)
}

func TestWhatGetsRoundABudget(t *testing.T) {
	const config = `{"agents":{"defaults":{"model":{"primary":"a/dear"}},"entries":{"shop":{"utilityModel":"","tools":{"allow":["read"]}}}},
		"skills":{"workshop":{"autonomous":{"mode":"off"}}},"plugins":{"enabled":false},
		"models":{"providers":{"a":{"models":[{"id":"cheap","cost":{"input":0.5,"output":0}}]}}}}`
	const offered = `[{"provider":"a","id":"cheap","input":["text","image"]}]`
	policy := policyWith(t, "sessions: per-user, user_budget: $1/day, models: [a/cheap]")
	for _, c := range []struct{ from, to, want string }{
		{"", "", "ok"},
		{`"utilityModel":"",`, ``, "fail its utility model"},
		{`"off"`, `"auto"`, "fail it reviews its skills"},
		{`,"image"`, ``, "fail another model may describe"},
		{`0.5`, `0`, `warn the model "a/cheap" has no price`},
		{`"a","id":"cheap"`, `"a","id":"other"`, `fail the key "k0" lists the model a/cheap`},
		{`"a/dear"`, `"a/dear","fallbacks":["a/dear2"]`, "warn when a model fails"},
		{`"a/dear"`, `"a/dear","fallbacks":["a/cheap"]`, "ok"},
		{`"a/dear"}`, `"a/dear"},"compaction":{"model":"a/dear"}`, "warn its compaction.model"},
		{`"read"`, `"sessions_spawn"`, "warn its tool sessions_spawn"},
	} {
		e := &exam{Setup: Setup{Policy: policy}, config: rawjson.Value(strings.Replace(config, c.from, c.to, 1))}
		e.checkLimits("spending", "shop", e.keysOf("shop"), rawjson.Value(strings.Replace(offered, c.from, c.to, 1)))
		expectFinding(t, e, c.to, c.want)
	}
}

func TestTheFirstRunSetUp(t *testing.T) {
	const skips = `{"agents":{"defaults":{"skipBootstrap":true}}}`
	for _, c := range []struct{ config, files, want string }{
		{`{}`, `[{"name":"AGENTS.md","missing":true}]`, "fail its first turn would start"},
		{`{}`, `[{"name":"AGENTS.md"}]`, ""},
		{skips, `[]`, ""},
		{skips, `[{"name":"AGENTS.md"},{"name":"BOOTSTRAP.md"}]`, "fail it is stuck"},
	} {
		e := &exam{config: rawjson.Value(c.config)}
		e.checkFirstRun("agent", rawjson.Value(c.files))
		expectFinding(t, e, c.files, c.want)
	}
}

func TestASidecarThatIsStartingIsWaitedFor(t *testing.T) {
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l.Close()
	server := &http.Server{Addr: l.Addr().String(), ReadTimeout: timeout, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "methodgate_build_info 1\nmethodgate_condition{name=\"feed_down\"} 1\n")
	})}
	defer server.Close()
	time.AfterFunc(200*time.Millisecond, func() { _ = server.ListenAndServe() })
	e := &exam{Setup: Setup{Admin: server.Addr, Patience: timeout}}
	e.checkSidecar(t.Context())
	expectFinding(t, e, "a feed that is down", "fail the running sidecar says: cannot listen to the gateway")
}

func TestBindFromTheConfig(t *testing.T) {
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l.Close() // so that only the config tells
	for bind, want := range map[string]Status{"loopback": OK, "lan": Fail} {
		gateway, _ := upstream.New(&url.URL{Scheme: "ws", Host: l.Addr().String()}, nil, timeout)
		e := &exam{Setup: Setup{Gateway: gateway}, config: rawjson.Value(`{"gateway":{"bind":"` + bind + `"}}`)}
		if e.checkBind(); e.findings[0].Status != want {
			t.Errorf("%s: %+v", bind, e.findings)
		}
	}
}

func TestAnOpenAIKeyNeedsARoute(t *testing.T) {
	for _, c := range []struct{ entry, endpoints, want string }{
		{"openai: true", `{}`, `"chatCompletions"`}, {"openai: true", `{"responses":{"enabled":true}}`, ""}, {"openai: false", `{}`, ""},
	} {
		file, _ := authz.ParseFile("", fmt.Appendf(nil, "keys: [{name: k, scopes: [], hash: '%s', %s}]", authz.HashKey("k"), c.entry))
		policy, _ := authz.NewPolicy(authz.Config{File: file})
		e := &exam{Setup: Setup{Policy: policy}, config: rawjson.Value(`{"gateway":{"http":{"endpoints":` + c.endpoints + `}}}`)}
		e.checkOpenAI()
		if got := string(Patch(e.findings)); !strings.Contains(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%v: got %s", c, got)
		}
	}
}
