package doctor

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/rawjson"
	"methodgate/internal/release"
)

// checkAgent looks at what keeps a bound key's agent from reaching past the binding.
func (e *exam) checkAgent(key *authz.Key) {
	check := "agent of key " + key.Name
	before := len(e.findings)
	if e.release != "" && release.Compare(e.release) < 0 {
		e.add(check, Fail, "this gateway is too old for a key that is bound to an agent", "use gateway "+release.Tested+" or later")
		return
	}
	if e.config == nil || e.agents == nil {
		e.skip(check, "the agent and its settings")
		return
	}
	workspaces := map[string]string{}
	for agent := range e.agents.Get("agents").Items() {
		workspaces[agent.Get("id").Text()] = strings.TrimSuffix(agent.Get("workspace").Text(), "/") + "/"
	}
	own, exists := workspaces[key.Agent]
	at := "agents.entries." + key.Agent
	if !exists {
		e.add(check, Fail, "the gateway has no agent "+key.Agent, "correct agent in the key's entry, or add "+at)
		return
	}
	if release.Compare(e.release) > 0 {
		e.add(check, Warn, "the tables for bound keys were checked against gateway "+release.Tested+", not this one",
			"look for a newer methodgate")
	}
	entry := e.config.Get("agents").Get("entries").Get(key.Agent)
	e.checkTools(check, at, entry.Get("tools"))
	if !commandsAreClosed(e.config.Get("commands")) {
		e.add(check, Fail, "slash commands in a message can change every agent's settings", `set commands.ownerAllowFrom to ["nobody"]`)
	}
	if e.config.Get("session").Get("scope").Text() == "global" {
		e.add(check, Fail, "all agents share one main session, so the key would hear no reply",
			`remove session.scope, or set it to "per-sender"`)
	}
	for _, id := range slices.Sorted(maps.Keys(workspaces)) {
		if id != key.Agent && own != "/" && strings.HasPrefix(workspaces[id], own) {
			e.add(check, Fail, fmt.Sprintf("the workspace of agent %.64q lies within its own", id),
				"set "+at+".workspace to a folder apart")
		}
	}
	if entry.Get("skills") == nil {
		e.add(check, Warn, "it can use the skills that all agents share", "set "+at+".skills to []")
	}
	if len(e.findings) == before {
		e.add(check, OK, key.Agent+" exists, and its settings keep it in", "")
	}
}

func (e *exam) checkTools(check, at string, tools rawjson.Value) {
	shared := e.config.Get("tools")
	workspaceOnly := cmp.Or(string(tools.Get("fs").Get("workspaceOnly")), string(shared.Get("fs").Get("workspaceOnly")))
	if workspaceOnly != "true" {
		e.add(check, Fail, "its tools and replies can reach any file", "set "+at+".tools.fs.workspaceOnly to true")
	}
	allowed := tools.Get("allow").Texts()
	if len(allowed) == 0 {
		allowed = shared.Get("allow").Texts()
	}
	fix := "set " + at + `.tools.allow to ["read"]`
	if len(allowed) == 0 && !slices.Contains(tools.Get("deny").Texts(), "*") {
		e.add(check, Fail, "it has every tool, and so can run commands and read other agents' sessions", fix)
	}
	for _, tool := range append(allowed, tools.Get("alsoAllow").Texts()...) {
		tool = strings.ToLower(tool)
		switch {
		case slices.Contains([]string{"read", "write", "edit", "apply_patch"}, tool): // workspaceOnly holds these
		case slices.Contains([]string{"exec", "bash", "process", "openclaw", "gateway"}, tool),
			strings.ContainsAny(tool, "*:"):
			e.add(check, Fail, fmt.Sprintf("its tool %.40q can reach past the binding", tool), fix)
		default:
			e.add(check, Warn, fmt.Sprintf("its tool %.40q may reach past the binding", tool),
				"if it needs a session or spawn tool, set tools.agentToAgent.enabled to false and list only itself in "+at+".subagents.allowAgents")
		}
	}
}

// commandsAreClosed reports whether slash commands are left to admins and listed owners.
func commandsAreClosed(commands rawjson.Value) bool {
	// A key chooses its own client id, and an entry with a channel does not cover it.
	claimable := func(owner string) bool {
		owner = strings.TrimPrefix(strings.ToLower(owner), "webchat:")
		return slices.Contains([]string{"*", "cli", "test", "webchat", "webchat-ui", "gateway-client", "node-host", "fingerprint"},
			owner) || strings.HasPrefix(owner, "openclaw-")
	}
	if all := commands.Get("allowFrom").Get("*"); all.IsArray() && len(commands.Get("allowFrom").Object()) == 1 &&
		len(all.Texts()) == 0 {
		return true
	}
	owners := commands.Get("ownerAllowFrom").Texts()
	return slices.ContainsFunc(owners, func(owner string) bool { return !strings.Contains(owner, ":") }) &&
		!slices.ContainsFunc(owners, claimable)
}
