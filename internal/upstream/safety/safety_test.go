package safety

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"methodgate/authz"
	"methodgate/internal/rawjson"
)

// policyWith has a key for the agent shop, for each line of fields.
func policyWith(t *testing.T, top string, lines ...string) *authz.Policy {
	t.Helper()
	text := top + "\nkeys:\n"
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

// safe passes for every kind of key, with no advice.
const safe = `{
	"agents":{"defaults":{"model":"a/m","utilityModel":"","modelPolicy":{"allow":["a/m"]},"compaction":{"memoryFlush":{"enabled":false}}},
		"entries":{"shop":{"skills":[],"tools":{"allow":["read"],"fs":{"workspaceOnly":true}},"memory":{"search":{"rememberAcrossConversations":false}}}}},
	"models":{"providers":{"a":{"models":[{"id":"m","input":["text","image"]}]}}},
	"plugins":{"entries":{"memory-core":{"config":{"dreaming":{"enabled":false}}}}},
	"commands":{"ownerAllowFrom":["nobody"]},"session":{"notifyOnCreate":false},"logging":{"file":"/s/log"},
	"skills":{"workshop":{"autonomous":{"mode":"off"}}}}`

// merged applies a patch as the gateway does: objects are merged, and a null removes.
func merged(config, patch rawjson.Value) rawjson.Value {
	if patch.Object() == nil {
		return patch
	}
	members := config.Object()
	for _, member := range patch.Object() {
		name := string(member.Name)
		if member.Value.IsNull() {
			members = members.Without(name)
		} else {
			members = members.With(name, merged(members.Get(name), member.Value))
		}
	}
	return members.Value()
}

// edited applies lines such as shop.tools.allow=["exec"], where shop stands for that agent's entry.
func edited(edits string) rawjson.Value {
	config := rawjson.Value(safe)
	for edit := range strings.SplitSeq(edits, "; ") {
		if path, value, found := strings.Cut(edit, "="); found {
			if rest, isShops := strings.CutPrefix(path, "shop"); isShops {
				path = "agents.entries.shop" + rest
			}
			config = merged(config, withValueAt(nil, At(path), rawjson.Value(value)))
		}
	}
	return config
}

func snapshotOf(config rawjson.Value, plugins string) Snapshot {
	return Snapshot{
		Revision: Revision{Path: "/s/openclaw.json", Config: config},
		Inventory: Inventory{
			Agents:  rawjson.Value(`{"defaultId":"main","agents":[{"id":"main","workspace":"/w/shopping"},{"id":"shop","workspace":"/w/shop"}]}`),
			Plugins: rawjson.Value(`{"plugins":[` + plugins + `]}`),
			Models:  rawjson.Value(`{"models":[{"provider":"b","id":"eyes","input":["image"]},{"provider":"b","id":"text","input":["text"]}]}`),
		},
	}
}

const (
	shared   = ""
	private  = "sessions: private"
	perUser  = "sessions: per-user"
	budgeted = "sessions: private, budget: $1/day"
)

func official(id string) string {
	return `{"id":"` + id + `","installed":true,"enabled":true,"origin":"global","packageName":"@openclaw/` + id + `"}`
}

const acme = `{"id":"acme","installed":true,"enabled":true,"origin":"global","packageName":"acme"}`

func TestWhatIsUnsafe(t *testing.T) {
	const notes = `shop.tools.allow=["read","write","memory_search"]; `
	const gpt = `agents.defaults.model="openai/gpt-6"; agents.defaults.modelPolicy=null; `
	const opus = `agents.defaults.model="anthropic/claude-opus-5"; agents.defaults.modelPolicy=null; `
	const cli = `{"agentRuntime":{"id":"claude-cli"}}`
	for _, c := range []struct {
		key, edits, plugins string
		want                string // the start of the first problem; empty for none
		byHand              bool   // no patch mends it
	}{
		{key: shared}, {key: private}, {key: perUser}, {key: budgeted},

		// Tools.
		{edits: `shop.tools.allow=["read","ls","apply-patch","write","edit","memory_get","ask_user","web_search","x_search","web_fetch"]`},
		{edits: `shop.tools.allow=null; shop.tools.deny=["*"]`},
		{edits: `shop.tools.allow=null; tools.allow=["read"]`},
		{edits: `shop.tools.allow=null; tools.allow=["read"]; tools.alsoAllow=["exec"]`, want: `its tool "exec"`},
		{edits: `shop.tools.allow=null`, want: "it has every tool"},
		{edits: `shop.tools.allow=[""]`, want: "it has every tool"},
		{edits: `shop.tools.allow=["read"," Exec"]`, want: `its tool "exec" is not one that is known`},
		{edits: `shop.tools.allow=["group:fs"]`, want: `its tool "group:fs"`},
		{edits: `shop.tools.allow=["a_later_tool"]`, want: `its tool "a_later_tool"`},
		{edits: `shop.tools.alsoAllow=["exec"]`, want: `its tool "exec"`},
		{edits: `shop.tools.allow=["exec"]`, key: "unlock: [tool:Exec]"},
		{edits: `shop.tools.allow=["exec","browser"]`, key: "unlock: [tool:exec]", want: `its tool "browser"`},
		{edits: `shop.tools.allow=["sessions_send"]`, want: `its tool "sessions_send" can reach other agents`},
		{edits: `shop.tools.allow=["sessions_send"]; tools.agentToAgent.enabled=false`, want: `its tool "sessions_send"`},
		{edits: `shop.tools.allow=["sessions_send"]; shop.subagents.allowAgents=["shop"]`, want: `its tool "sessions_send"`},
		{edits: `shop.tools.allow=["sessions_send"]; tools.agentToAgent.enabled=false; shop.subagents.allowAgents=["Shop"]`},
		{edits: `shop.tools.fs.workspaceOnly=false; tools.fs.workspaceOnly=true`, want: "its tools and replies can reach any file"},
		{edits: `shop.tools.fs=null; tools.fs.workspaceOnly=true`},

		// Slash commands.
		{edits: `commands.ownerAllowFrom=null`, want: "slash commands"},
		{edits: `commands.ownerAllowFrom=null; commands.allowFrom={"*":[]}`},
		{edits: `commands.ownerAllowFrom=[4711]; commands.allowFrom={"telegram":["*"]}`},
		{edits: `commands.ownerAllowFrom=[" "]`, want: "slash commands"},
		{edits: `commands.ownerAllowFrom=["telegram:1"]`, want: "slash commands"},
		{edits: `commands.ownerAllowFrom=["nobody","cli"]`, want: "slash commands"},
		{edits: `commands.ownerAllowFrom=[4711,"cli"]; commands.allowFrom={"*":[]}`, want: "slash commands"},
		{edits: `commands.allowFrom={"*":[4711,"*"]}`, want: "slash commands"},
		{edits: `commands.allowFrom={"WebChat":[" cli"]}`, want: "slash commands"},

		// Folders, and other fields.
		{edits: `shop.cwd="/w/shop/docs"`},
		{edits: `shop.cwd="/src/repo"`, want: "it has a cwd outside"},
		{edits: `shop.cwd="/w/shop/../main"`, want: "it has a cwd outside"},
		{edits: `agents.defaults.cwd="/src/repo"`, want: "it has a cwd outside"},
		{edits: `shop.workspace="/w"`, want: `the files of agent "main" lie within`, byHand: true},
		{edits: `agents.entries.new.workspace="/w/shop/new"`, want: `the files of agent "new"`, byHand: true},
		{edits: `agents.entries.main.agentDir="/w/shop/.main"`, want: `the files of agent "main"`, byHand: true},
		{edits: `shop.workspace="/s"`, want: `the gateway's own "/s/openclaw.json"`, byHand: true},
		{edits: `logging.file="/w/shop/log"`, want: `the gateway's own "/w/shop/log"`, byHand: true},
		{edits: `session.store="/w/shop/store"`, want: `the gateway's own`, byHand: true},
		{edits: `shop.agentDir="/w/shop/agent"`, want: `the gateway's own`, byHand: true},
		{edits: `agents.defaults.sandbox={"mode":"off","scope":"shared"}`},
		{edits: `agents.defaults.sandbox={"mode":"all","scope":"shared"}`, want: "it shares one sandbox"},
		{edits: `shop.sandbox={"mode":"all","docker":{"binds":["/:/host"]}}`, want: "its sandbox mounts", byHand: true},
		{edits: `shop.later=true`, want: `its setting "later"`, byHand: true},
		{edits: `shop.tools.later=true`, want: `its setting "later"`, byHand: true},
		{edits: `agents.defaults.later=true`, want: `its setting "later"`, byHand: true},
		{edits: `session.scope="global"`, want: "all agents share one main session"},

		// Runtimes.
		{edits: `shop.runtime={"type":"embedded"}`},
		{edits: `shop.runtime={"type":"acp"}`, want: `it runs as "acp"`},
		{edits: `shop.models={"a/m":` + cli + `}`, want: `its model "a/m" runs in "claude-cli"`},
		{edits: `agents.defaults.models={"a/m":` + cli + `}`, want: `its model "a/m" runs in`},
		{edits: `agents.defaults.models={"a/*":` + cli + `}`, want: `its model "a/m" runs in`},
		{edits: `agents.defaults.models={"a/other":` + cli + `}`},
		{edits: `agents.defaults.models={"a/other":` + cli + `}`, key: "models: [a/m, a/other]", want: `its model "a/other"`},
		{edits: `agents.defaults.models={"a/other":` + cli + `}; shop.model={"primary":"a/m","fallbacks":["a/other"]}`, want: `its model "a/other"`},
		{edits: `agents.defaults.models={"a/x":{"alias":"Fast","agentRuntime":{"id":"later"}}}; shop.model="fast"`, want: `its model "a/x" runs in "later"`},
		{edits: `models.providers.a.agentRuntime.id="codex"`, want: `its model "a/m" runs in "codex"`},
		{edits: `models.providers.a.models=[{"id":"m","agentRuntime":{"id":"copilot"}}]`, want: `its model "a/m" runs in "copilot"`},
		{edits: `shop.model="m"`},
		{edits: `shop.model="whose"`, want: "the name of one of its models", byHand: true},
		{edits: `shop.model="Claude-CLI/opus"`, want: `its models of "claude-cli" run in another program`, byHand: true},
		{edits: gpt},
		{edits: gpt, plugins: official("codex"), want: `its model "openai/gpt-6" runs in "codex"`},
		{edits: gpt + `shop.models={"openai/*":{"agentRuntime":{"id":"auto"}}}`, plugins: official("codex"), want: `its model "openai/gpt-6" runs in "codex"`},
		{edits: opus + `tools.codeMode=false; auth.profiles.p.provider="claude-cli"`, want: `its model "anthropic/claude-opus-5" runs in "claude-cli"`},

		// Code Mode.
		{edits: opus, want: "its model may use Code Mode"},
		{edits: opus + `tools.codeMode={"timeoutMs":1}`},
		{edits: opus + `tools.codeMode={"enabled":"auto","executor":"quickjs"}`},
		{edits: opus + `tools.codeMode="auto"`, want: "its model may use Code Mode"},
		{edits: `shop.modelPolicy.allow=["anthropic/*"]`, want: "its model may use Code Mode"},
		{edits: `tools.codeMode=true`, want: "its model may use Code Mode"},
		{edits: `tools.codeMode=true; shop.tools.codeMode={"enabled":false}`},
		{edits: `shop.tools.codeMode=false; shop.models={"a/m":{"codeMode":true}}`, want: "its model may use Code Mode"},
		{edits: `agents.defaults.models={"a/m":{"codeMode":true}}`, want: "its model may use Code Mode"},
		{edits: `models.providers.a.models=[{"id":"m","compat":{"codeMode":"preferred"}}]`, want: "its model may use Code Mode"},

		// Plugins.
		{plugins: official("telegram") + "," + official("deepseek") + `,{"id":"anthropic","enabled":true,"origin":"bundled"}`},
		{plugins: acme, want: `the plugin "acme" is not one`, byHand: true},
		{plugins: acme, key: "unlock: [plugin:acme]"},
		{plugins: strings.Replace(acme, `"id":"acme"`, `"id":"telegram"`, 1), want: `the plugin "telegram"`, byHand: true},
		{plugins: official("later"), want: `the plugin "later"`, byHand: true},
		{plugins: strings.Replace(acme, `"enabled":true`, `"enabled":false`, 1), want: `the plugin "acme"`, byHand: true},
		{plugins: strings.Replace(acme, `"enabled":true`, `"enabled":false`, 1), edits: `plugins.entries.acme.enabled=false`},
		{plugins: strings.Replace(acme, `"enabled":true`, `"enabled":false`, 1), edits: `plugins.allow=["memory-core"]`},
		{plugins: strings.Replace(acme, `"enabled":true`, `"runtime":{"state":"active"}`, 1), edits: `plugins.deny=["acme"]`, want: `the plugin "acme"`, byHand: true},
		{edits: `plugins.entries.acme.enabled=true`},
		{edits: `plugins.entries.acme.enabled=true; plugins.load.paths=["/p"]`, want: `the plugin "acme"`, byHand: true},
		{plugins: official("memory-lancedb"), key: private, edits: `plugins.entries.memory-lancedb.config.autoCapture=true`},
		{plugins: official("memory-lancedb"), key: perUser, edits: `plugins.entries.memory-lancedb.config.autoCapture=true`, want: `the plugin "memory-lancedb" keeps one memory`, byHand: true},
		{plugins: official("memory-lancedb"), key: budgeted, want: `the plugin "memory-lancedb" asks for embeddings`, byHand: true},
		{plugins: official("memory-wiki")},
		{plugins: official("memory-wiki"), edits: `plugins.entries.memory-wiki.config.context.includeCompiledDigestPrompt=true`, want: `the plugin "memory-wiki"`, byHand: true},
		{plugins: official("active-memory"), key: perUser},
		{plugins: official("active-memory"), key: perUser, edits: `plugins.entries.active-memory.config.agents=["shop"]`, want: `the plugin "active-memory"`, byHand: true},

		// Memory.
		{key: private, edits: notes},
		{key: private, edits: notes + `memory.search.extraPaths=["/docs"]`, want: "its memory takes in"},
		{key: private, edits: notes + `shop.memory.search.extraPaths=[{"path":"/docs"}]`, want: "its memory takes in"},
		{key: private, edits: `memory.search.extraPaths=["/docs"]`},
		{key: private, edits: `shop.tools.allow=null; memory.search.extraPaths=["/docs"]`, want: "it has every tool"},

		// People.
		{key: perUser, edits: `shop.tools.allow=["read","web_search"]`},
		{key: perUser, edits: notes, want: `its tool "write" lists, writes or searches`},
		{key: perUser, edits: `shop.tools.allow=["ls"]`, want: `its tool "ls"`},
		{key: perUser, edits: `shop.tools.allow=["sessions_spawn"]; tools.agentToAgent.enabled=false; shop.subagents.allowAgents=["shop"]`, want: `its tool "sessions_spawn" can reach other people`},
		{key: private, edits: `shop.tools.allow=["sessions_history"]; tools.agentToAgent.enabled=false; shop.subagents.allowAgents=["shop"]`, want: `its tool "sessions_history" can reach other people`},
		{key: private, edits: `shop.tools.allow=["sessions_spawn"]; tools.agentToAgent.enabled=false`, want: `its tool "sessions_spawn" can reach other agents`},
		{key: perUser, edits: `shop.memory=null`, want: "it may recall"},
		{key: perUser, edits: `agents.defaults.compaction=null`, want: "before it compacts"},
		{key: perUser, edits: `plugins=null`, want: "dreaming copies"},
		{key: perUser, edits: `agents.defaults.compaction=null; plugins={"enabled":false,"entries":null}`},
		{key: perUser, edits: `hooks.internal.enabled=true`, want: "hooks.internal.enabled with no entries"},
		{key: perUser, edits: `hooks.internal={"enabled":true,"entries":{"session-memory":{"enabled":false},"boot-md":{}}}`},
		{key: perUser, edits: `hooks.internal.entries={"session-memory":{}}`, want: "the session-memory hook"},
		{key: perUser, edits: `hooks.internal.entries={"my.own":{}}`, want: `the hook "my.own"`},
		{key: perUser, edits: `hooks.internal={"enabled":false,"entries":{"mine":{}}}`},
		{key: perUser, edits: `hooks.internal.load.extraDirs=["/x"]`, want: "hooks.internal.load.extraDirs"},
		{key: perUser, edits: `session.notifyOnCreate=null`},
		{key: perUser + "|" + shared, edits: `session.notifyOnCreate=null`, want: "its main session"},
		{key: shared + "|" + private, edits: notes, want: `its tool "write"`},

		// Budgets.
		{key: private, edits: `agents.defaults.utilityModel=null; skills=null; plugins=null`},
		{key: budgeted, edits: `agents.defaults.utilityModel=null`, want: "its utility model"},
		{key: budgeted, edits: `skills=null`, want: "it reviews its skills"},
		{key: budgeted, edits: `plugins=null`, want: "it dreams"},
		{key: budgeted, edits: `agents.defaults.compaction=null`, want: "it writes notes"},
		{key: budgeted, edits: notes, want: "a search of its notes"},
		{key: budgeted + ", models: [b/eyes]"},
		{key: budgeted + ", models: [b/text]", want: "another model may describe"},
		{key: budgeted + ", models: [b/unknown]", want: "another model may describe"},
	} {
		policy := policyWith(t, "", strings.Split(c.key, "|")...)
		key := policy.KeyNamed("k0")
		config := edited(c.edits)
		findings := Check(snapshotOf(config, c.plugins), policy, key)
		first := FirstUnsafe(findings)
		if (first == nil) != (c.want == "") || first != nil && !strings.HasPrefix(first.Problem, c.want) {
			t.Errorf("with {%s}, %s and %s: got %v, want %q", c.key, c.edits, c.plugins, first, c.want)
			continue
		}
		left := FirstUnsafe(Check(snapshotOf(patched(config, findings), c.plugins), policy, key))
		if (left != nil) != c.byHand {
			t.Errorf("with {%s} and %s: the patch leaves %v, want a fix by hand: %v", c.key, c.edits, left, c.byHand)
		}
	}
}

func patched(config rawjson.Value, findings []Finding) rawjson.Value {
	var changes []Change
	for _, finding := range findings {
		changes = append(changes, finding.Changes...)
	}
	if changes == nil {
		return config
	}
	return merged(config, rawjson.Value(Patch(changes)))
}

func TestOnePatchMakesANewAgent(t *testing.T) {
	for _, keys := range [][]string{{shared}, {budgeted}, {private, private}, {perUser + ", user_budget: $1/day", shared}} {
		policy := policyWith(t, "", keys...)
		snapshot := snapshotOf(rawjson.Value(`{"agents":{"defaults":{"model":"anthropic/claude-opus-5","cwd":"/src"}}}`), "")
		snapshot.Agents = rawjson.Value(`{"defaultId":"main","agents":[{"id":"main","workspace":"/w/main"}]}`)
		findings := Check(snapshot, policy, policy.KeyNamed("k0"))
		if findings[0].Problem != "the gateway has no agent shop" {
			t.Errorf("%q: got %v first, want the missing agent", keys, findings[0])
		}
		snapshot.Config = patched(snapshot.Config, findings)
		for key := range policy.Keys() {
			if left := FirstUnsafe(Check(snapshot, policy, key)); left != nil {
				t.Errorf("%q: the patch leaves %v", keys, left)
			}
		}
	}
}

func TestWhatIsUnknownIsUnsafe(t *testing.T) {
	policy := policyWith(t, "", shared)
	for name, forget := range map[string]func(*Snapshot){
		"config":  func(s *Snapshot) { s.Config = nil },
		"agents":  func(s *Snapshot) { s.Agents = nil },
		"plugins": func(s *Snapshot) { s.Plugins = rawjson.Value("{}") },
	} {
		snapshot := snapshotOf(rawjson.Value(safe), "")
		forget(&snapshot)
		if FirstUnsafe(Check(snapshot, policy, policy.KeyNamed("k0"))) == nil {
			t.Errorf("the agent passes with no word of the gateway's %s", name)
		}
	}
}

func TestTheOwnersAgentIsNotPatched(t *testing.T) {
	policy := policyWith(t, "", shared)
	snapshot := snapshotOf(edited("shop=null"), "")
	snapshot.Agents = rawjson.Value(`{"defaultId":"shop","agents":[{"id":"shop"}]}`)
	findings := Check(snapshot, policy, policy.KeyNamed("k0"))
	if len(findings) != 1 || !findings[0].Unsafe || findings[0].Changes != nil || !strings.Contains(findings[0].Fix, "--trusted") {
		t.Errorf("got %+v, want one unsafe finding, with no change", findings)
	}
}

func TestAnEntryInAnotherCaseIsTheAgents(t *testing.T) {
	policy := policyWith(t, "", shared)
	config := strings.Replace(safe, `"shop"`, `"Shop"`, 1)
	if findings := Check(snapshotOf(rawjson.Value(config), ""), policy, policy.KeyNamed("k0")); findings != nil {
		t.Errorf("got %v, want none", findings)
	}
	config = strings.Replace(config, `["read"]`, `["exec"]`, 1)
	if got := Check(snapshotOf(rawjson.Value(config), ""), policy, policy.KeyNamed("k0"))[0].Setting; got != "agents.entries.Shop.tools.allow" {
		t.Errorf("got %s, want the owner's spelling", got)
	}
}

func TestWhatThePatchKeeps(t *testing.T) {
	for _, c := range []struct {
		top, edits, want string
		keys             []string
	}{
		{"", `commands={"ownerAllowFrom":[4711,"*","signal:+1"],"allowFrom":{"*":[4712,"cli","ann"]}}`,
			`{"commands":{"allowFrom":{"*":[4712,"ann"]},"ownerAllowFrom":[4711,"signal:+1"]}}`, []string{shared}},
		{"unlock: [tool:exec]", `shop.tools.allow=["exec","browser"]`, `{"allow":["exec"]}`, []string{shared, shared}},
		{"", `shop.tools.allow=["ls","exec","browser"]`, `{"allow":["ls"]}`, []string{"unlock: [tool:exec]", shared}},
		{"", `shop.tools.allow=["exec","browser"]`, `{"allow":["exec"]}`, []string{"unlock: [tool:exec]", "trusted: true"}},
		{"", `logging=null`, `{"logging":{"file":"/s/logs/openclaw.log"}}`, []string{shared}},
	} {
		policy := policyWith(t, c.top, c.keys...)
		var changes []Change
		for _, finding := range Check(snapshotOf(edited(c.edits), ""), policy, policy.KeyNamed("k0")) {
			changes = append(changes, finding.Changes...)
		}
		if got := strings.Join(strings.Fields(string(Patch(changes))), ""); !strings.Contains(got, c.want) {
			t.Errorf("with %s: got %s, want %s", c.edits, got, c.want)
		}
	}
}

func TestAdvice(t *testing.T) {
	const listed = "models: [a/m]"
	for _, c := range []struct{ key, edits, want string }{
		{shared, `shop.skills=null`, "it can use the skills"},
		{shared, `agents.defaults.modelPolicy.allow=[]`, "its keys can run any model"},
		{shared, `shop.tools.allow=["web_search"]`, `its tool "web_search" sends its queries`},
		{shared, `shop.tools.allow=["web_fetch"]`, `its tool "web_fetch" can send`},
		{private, ``, `these agents have tools that can read its person's notes and conversations: "main"`},
		{listed, `shop.model={"primary":"a/m","fallbacks":["a/dear"]}`, "when a model fails"},
		{listed, `agents.defaults.compaction.model="a/dear"`, "its compaction.model"},
		{listed, `shop.tools.allow=["sessions_spawn"]; tools.agentToAgent.enabled=false; shop.subagents.allowAgents=["shop"]`, "its tool sessions_spawn"},
	} {
		policy := policyWith(t, "", c.key)
		findings := Check(snapshotOf(edited(c.edits), ""), policy, policy.KeyNamed("k0"))
		if len(findings) != 1 || findings[0].Unsafe || !strings.HasPrefix(findings[0].Problem, c.want) {
			t.Errorf("with %s: got %+v, want only the advice %q", c.edits, findings, c.want)
		}
	}
}

func TestAPatchIsSplitByIncludedFiles(t *testing.T) {
	revision := ParseRevision([]byte(`{"valid":true,"config":{"tools":{"x":1}},"includeProvenance":[{"path":["tools"]},{"path":["agents"]},{"path":["agents","entries","a"]}]}`))
	var changes []Change
	for path := range strings.FieldsSeq("tools.x agents.defaults.x commands.x agents.entries.a.x agents.entries.b.x session.x") {
		changes = append(changes, Set(At(path), "1"))
	}
	var got []string
	for _, group := range revision.ByFile(changes) {
		got = append(got, Describe(group))
	}
	want := []string{"set commands.x to 1, and set session.x to 1", "set agents.defaults.x to 1, and set agents.entries.b.x to 1", "set agents.entries.a.x to 1"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
