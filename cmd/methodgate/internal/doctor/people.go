package doctor

import (
	"fmt"
	"slices"
	"strings"

	"methodgate/authz"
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
	methods := strings.Fields("chat.history chat.startup chat.send agent sessions.get sessions.list sessions.preview sessions.search")
	reads := key.Role == authz.Operator && key.Scopes.Implied()&authz.SessionsRead != 0
	return slices.ContainsFunc(methods, mayCall) || reads && slices.ContainsFunc([]string{"agent", "chat"}, hears)
}

// carriesWords reports whether a tool reads other sessions, or writes where all sessions read.
func carriesWords(tool string) bool {
	shared := strings.Fields("write edit apply_patch subagents session_status transcripts cron automations skill_workshop")
	hasPrefix := func(prefix string) bool { return strings.HasPrefix(tool, prefix) }
	return slices.Contains(shared, tool) || slices.ContainsFunc([]string{"sessions", "conversations", "memory_", "wiki_"}, hasPrefix)
}

func (e *exam) checkPrivacy(agent string) {
	check := "people of agent " + agent
	if e.config == nil {
		e.skip(check, "the agent's tools and memory")
		return
	}
	before := len(e.findings)
	at := "agents.entries." + agent
	isOff := func(path string) bool { return string(e.setting(path)) == "false" }
	turnOff := func(path, problem string) {
		if !isOff(path) {
			e.ask(check, Fail, problem, set(path, "false"))
		}
	}

	unsafe := func(tool string) bool { return carriesWords(tool) || reachesPastAgent(tool) }
	if e.hasEveryTool(at) || slices.ContainsFunc(e.tools(at), unsafe) {
		const problem = "its tools can read other people's sessions, or write to the workspace and the memory that all share"
		if e.isOwners(agent) && e.hasEveryTool(at) {
			e.add(check, Fail, problem, "give people an agent of their own: methodgate key edit NAME --agent guest")
			return
		}
		e.ask(check, Fail, problem, e.onlyTools(at, func(tool string) bool { return !unsafe(tool) })...)
	}
	turnOff(at+".memory.search.rememberAcrossConversations", "it may recall one person's conversation in another's")
	const hook = "hooks.internal.entries.session-memory"
	if e.setting(hook) != nil && !isOff("hooks.internal.enabled") {
		turnOff(hook+".enabled", "the session-memory hook saves a conversation in the workspace at each /new")
	}
	if !isOff("plugins.enabled") && !isOff("plugins.entries.memory-core.enabled") {
		turnOff("agents.defaults.compaction.memoryFlush.enabled", "before it compacts a conversation, it writes notes that all share")
		turnOff("plugins.entries.memory-core.config.dreaming.enabled", "dreaming copies from conversations into the memory that all share")
	}
	for key := range e.Policy.Keys() {
		if key.Agent == agent && !key.Personal() {
			problem := fmt.Sprintf("its main session, which the shared key %q can use, is told of each person's new session", key.Name)
			turnOff("session.notifyOnCreate", problem)
			break
		}
	}
	if len(e.findings) == before {
		e.add(check, OK, "its tools and memory keep people apart; they still share the workspace's files, "+
			"the gateway's process and its uploads folder, which only separate gateways would part", "")
	}
}
