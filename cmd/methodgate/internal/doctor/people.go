package doctor

import (
	"fmt"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/rawjson"
)

// checkPeople looks at the ways in which an agent itself could carry one person's words
// to another, and at who else can read them.
func (e *exam) checkPeople() {
	var agents []string
	for key := range e.Policy.Keys() {
		if key.Personal() && !slices.Contains(agents, key.Agent) {
			agents = append(agents, key.Agent)
			e.checkPrivacy(key.Agent)
		}
	}
	if len(agents) == 0 {
		return
	}
	var unbound []string
	for key := range e.Policy.Keys() {
		if key.Agent == "" && e.readsConversations(key) {
			unbound = append(unbound, fmt.Sprintf("%q", key.Name))
		}
	}
	if len(unbound) > 0 {
		e.add("people", Warn, "besides the gateway's owner, these keys can read people's conversations: "+strings.Join(unbound, ", "),
			"if one should not, bind it: methodgate key edit NAME --agent ID")
	}
}

func (e *exam) readsConversations(key *authz.Key) bool {
	who := authz.Principal{Role: key.Role, Scopes: key.Scopes, Key: key}
	mayCall := func(method string) bool { return e.Policy.Decide(who, []byte(method)).Allow }
	hears := func(event string) bool { return key.Hears([]byte(event)) }
	methods := strings.Fields("chat.history chat.startup chat.send agent sessions.get sessions.list sessions.preview sessions.search " +
		"agents.workspace.get agents.files.get sessions.files.get artifacts.download")
	reads := key.Role == authz.Operator && key.Scopes.Implied()&authz.SessionsRead != 0
	return slices.ContainsFunc(methods, mayCall) || reads && slices.ContainsFunc([]string{"agent", "chat"}, hears)
}

// hasOnePerson reports whether an agent's only key is a private one, so that there is nobody to leak to.
func (e *exam) hasOnePerson(agent string) bool {
	keys := e.keysOf(agent)
	return len(keys) == 1 && keys[0].Sessions == authz.Private
}

func (e *exam) keysOf(agent string) []*authz.Key {
	return slices.DeleteFunc(slices.Collect(e.Policy.Keys()), func(key *authz.Key) bool { return key.Agent != agent })
}

func (e *exam) hasMemoryPlugin() bool {
	return !e.isOff("plugins.enabled") && !e.isOff("plugins.entries.memory-core.enabled")
}

func (e *exam) checkPrivacy(agent string) {
	check := "people of agent " + agent
	if e.config == nil {
		e.skip(check, "the agent's tools and memory")
		return
	}
	before := len(e.findings)
	at := entryOf(agent)
	const problem = "its tools can read other people's sessions, or list or write the workspace and the memory that all share"
	if e.isOwners(agent) && e.hasEveryTool(at) {
		e.add(check, Fail, problem, "give people an agent of their own: methodgate key edit NAME --agent guest")
		return
	}
	if e.hasOnePerson(agent) {
		e.checkNeighbours(check, agent)
		if len(e.findings) == before {
			e.add(check, OK, "it has one person, who can keep notes in its workspace", "")
		}
		return
	}
	unsafe := slices.DeleteFunc(e.tools(at), func(tool string) bool { return e.toolIsSafe(agent, tool) })
	if e.hasEveryTool(at) {
		e.ask(check, Fail, problem, e.onlySafeTools(agent)...)
	} else if len(unsafe) > 0 {
		e.ask(check, Fail, fmt.Sprintf("%s: %.200q", problem, strings.Join(unsafe, ", ")), e.onlySafeTools(agent)...)
	}
	e.turnOff(check, at+".memory.search.rememberAcrossConversations", "it may recall one person's conversation in another's")
	e.checkHooks(check)
	if e.hasMemoryPlugin() {
		e.turnOff(check, flushSwitch, "before it compacts a conversation, it writes notes that all share")
		e.turnOff(check, dreamingSwitch, "dreaming copies from conversations into the memory that all share")
	}
	for key := range e.Policy.Keys() {
		if key.Agent == agent && !key.Personal() {
			problem := fmt.Sprintf("its main session, which the shared key %q can use, is told of each person's new session", key.Name)
			e.turnOff(check, "session.notifyOnCreate", problem)
			break
		}
	}
	if len(e.findings) == before {
		e.add(check, OK, "its tools and memory keep people apart; they still share the workspace's files, "+
			"the gateway's process and its uploads folder, which only separate gateways would part", "")
	}
}

const (
	flushSwitch    = "agents.defaults.compaction.memoryFlush.enabled"
	dreamingSwitch = "plugins.entries.memory-core.config.dreaming.enabled"
)

// checkNeighbours names the agents with no key of their own that can read a person's notes and conversations.
func (e *exam) checkNeighbours(check, agent string) {
	var readers []string
	for other := range e.agents.Get("agents").Items() {
		id := other.Get("id").Text()
		at := entryOf(id)
		reachesOut := func(tool string) bool {
			return reachOf(tool) == unbounded || reachOf(tool) == ownSessions && !e.isOff("tools.agentToAgent.enabled")
		}
		if id != agent && (e.hasEveryTool(at) || !e.keptToWorkspace(at) || slices.ContainsFunc(e.tools(at), reachesOut)) {
			readers = append(readers, fmt.Sprintf("%.64q", id))
		}
	}
	if len(readers) > 0 {
		e.add(check, Warn, "these agents have tools that can read its person's notes and conversations: "+strings.Join(readers, ", "),
			"if whoever talks to them should not, give each a tools.allow with no shell, and tools.fs.workspaceOnly, "+
				"and set tools.agentToAgent.enabled to false")
	}
}

// checkHooks passes only the hooks that are known to keep nothing of a conversation.
func (e *exam) checkHooks(check string) {
	const at = "hooks.internal"
	const saves = "the session-memory hook saves a conversation in the workspace at each /new"
	if e.isOff(at + ".enabled") {
		return
	}
	if len(e.setting(at+".load.extraDirs").Texts()) > 0 {
		e.ask(check, Fail, at+".load.extraDirs loads every hook that the gateway finds, and "+saves, set(at+".load.extraDirs", "null"))
	}
	entries := e.setting(at + ".entries").Object()
	if len(entries) == 0 && e.setting(at+".enabled").IsTrue() {
		off := set(at+".entries.session-memory.enabled", "false")
		e.ask(check, Fail, at+".enabled with no entries loads every bundled hook, and "+saves, off)
	}
	for _, entry := range entries {
		name := string(entry.Name)
		switch {
		case string(entry.Value.Get("enabled")) == "false":
		case slices.Contains([]string{"boot-md", "bootstrap-extra-files", "command-logger", "compaction-notifier"}, name):
		case name == "session-memory":
			e.turnOff(check, at+".entries.session-memory.enabled", saves)
		default:
			problem := fmt.Sprintf("the hook %.64q sees every conversation, and is not one that is known to keep none", name)
			off := rawjson.Object{}.With(name, rawjson.Value(`{"enabled":false}`))
			e.ask(check, Fail, problem, setting{path: at + ".entries", value: off.Value()})
		}
	}
}
