package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/release"
)

// checkAgents examines each bound agent once, under the name of its first key.
func (e *exam) checkAgents(ctx context.Context) {
	first := map[string]Finding{} // what its other keys are told
	for key := range e.Policy.Keys() {
		if key.Agent == "" {
			continue
		}
		check := "agent of key " + key.Name
		if told, checked := first[key.Agent]; checked {
			e.add(check, told.Status, told.Detail, "")
			continue
		}
		before := len(e.findings)
		if e.checkAgent(key) {
			e.checkWidened(ctx, check, key.Agent)
		}
		told := Finding{Status: e.findings[before].Status, Detail: "as for key " + key.Name}
		if slices.ContainsFunc(e.findings[before:], func(f Finding) bool { return f.Status == Fail }) {
			told.Status = Fail
		}
		first[key.Agent] = told
	}
}

// checkAgent looks at what keeps a bound key's agent from reaching past the binding. It
// reports whether the agent exists.
func (e *exam) checkAgent(key *authz.Key) (exists bool) {
	check := "agent of key " + key.Name
	before := len(e.findings)
	if e.release != "" && release.Compare(e.release) < 0 {
		e.add(check, Fail, "this gateway is too old for a key that is bound to an agent", "use gateway "+release.Tested+" or later")
		return false
	}
	if e.config == nil || e.agents == nil {
		e.skip(check, "the agent and its settings")
		return false
	}
	if release.Compare(e.release) > 0 {
		const newer = "the tables for bound keys were checked against gateway " + release.Tested + ", not this one"
		e.add(check, Warn, newer, "look for a newer methodgate")
	}
	workspaces := map[string]string{}
	for agent := range e.agents.Get("agents").Items() {
		workspaces[agent.Get("id").Text()] = strings.TrimSuffix(agent.Get("workspace").Text(), "/") + "/"
	}
	at := "agents.entries." + key.Agent
	own, exists := workspaces[key.Agent]
	if exists && e.isOwners(key.Agent) && e.hasEveryTool(at) {
		e.add(check, Fail, key.Agent+" is your own agent, and has every tool: whoever holds the key can have it run commands",
			fmt.Sprintf("give the key an agent of its own: methodgate key edit %q --agent guest", key.Name))
		return true
	}
	if !exists {
		// The checks below then find every setting missing, which makes the patch whole.
		e.add(check, Fail, "the gateway has no agent "+key.Agent, "correct the key's agent, or add "+at+" with the settings below")
	}
	e.checkTools(check, at)
	e.checkModels(check, at)
	if !commandsAreClosed(e.setting("commands")) {
		owners := slices.DeleteFunc(e.setting("commands.ownerAllowFrom").Texts(), claimable)
		closed := setting{path: "commands.ownerAllowFrom", value: rawjson.Strings(append(owners, "nobody"))}
		e.ask(check, Fail, "slash commands in a message can change every agent's settings", closed)
	}
	if e.setting("session.scope").Text() == "global" {
		e.ask(check, Fail, "all agents share one main session, so the key would hear no reply", set("session.scope", "null"))
	}
	for _, id := range slices.Sorted(maps.Keys(workspaces)) {
		if exists && id != key.Agent && own != "/" && strings.HasPrefix(workspaces[id], own) {
			problem := fmt.Sprintf("the workspace of agent %.64q lies within its own", id)
			e.add(check, Fail, problem, "move its files to a folder apart, and set "+at+".workspace to that")
		}
	}
	if e.setting(at+".skills") == nil {
		e.ask(check, Warn, "it can use the skills that all agents share", set(at+".skills", "[]"))
	}
	if len(e.findings) == before {
		e.add(check, OK, key.Agent+" exists, and its settings keep it in", "")
	}
	return exists
}

func (e *exam) isOwners(agent string) bool {
	return agent == e.agents.Get("defaultId").Text() || agent == "main"
}

// allowedTools returns the agent's list of tools, or else that of all agents.
func (e *exam) allowedTools(at string) []string {
	if own := e.setting(at + ".tools.allow").Texts(); len(own) > 0 {
		return own
	}
	return e.setting("tools.allow").Texts()
}

func (e *exam) hasEveryTool(at string) bool {
	return len(e.allowedTools(at)) == 0 && !slices.Contains(e.setting(at+".tools.deny").Texts(), "*")
}

// tools returns the tools that an agent's lists name, in lower case.
func (e *exam) tools(at string) []string {
	names := slices.Concat(e.allowedTools(at), e.setting(at+".tools.alsoAllow").Texts())
	for i, name := range names {
		names[i] = strings.ToLower(name)
	}
	return names
}

// onlyTools returns the settings that take from an agent each tool that is not safe.
func (e *exam) onlyTools(at string, safe func(tool string) bool) []setting {
	kept := slices.DeleteFunc(e.tools(at), func(tool string) bool { return !safe(tool) })
	if len(kept) == 0 { // to the gateway, an empty list is no limit
		kept = []string{"read"}
	}
	settings := []setting{{path: at + ".tools.allow", value: rawjson.Strings(kept)}}
	if e.setting(at+".tools.alsoAllow") != nil {
		settings = append(settings, set(at+".tools.alsoAllow", "null"))
	}
	return settings
}

func reachesPastAgent(tool string) bool {
	return slices.Contains([]string{"exec", "bash", "process", "openclaw", "gateway"}, tool) || strings.ContainsAny(tool, "*:")
}

func (e *exam) checkTools(check, at string) {
	workspaceOnly := e.setting(at + ".tools.fs.workspaceOnly")
	if workspaceOnly == nil {
		workspaceOnly = e.setting("tools.fs.workspaceOnly")
	}
	if !workspaceOnly.IsTrue() {
		e.ask(check, Fail, "its tools and replies can reach any file", set(at+".tools.fs.workspaceOnly", "true"))
	}
	fix := e.onlyTools(at, func(tool string) bool { return !reachesPastAgent(tool) })
	if e.hasEveryTool(at) {
		e.ask(check, Fail, "it has every tool, and so can run commands and read other agents' sessions", fix...)
	}
	for _, tool := range e.tools(at) {
		switch {
		case slices.Contains([]string{"read", "write", "edit", "apply_patch"}, tool): // workspaceOnly holds these
		case reachesPastAgent(tool):
			e.ask(check, Fail, fmt.Sprintf("its tool %.40q can reach past the binding", tool), fix...)
		default:
			e.add(check, Warn, fmt.Sprintf("its tool %.40q may reach past the binding", tool), "if it needs a session or spawn tool, "+
				"set tools.agentToAgent.enabled to false and list only itself in "+at+".subagents.allowAgents")
		}
	}
}

// checkModels warns if a key can choose any model. To the gateway, an empty list is no limit.
func (e *exam) checkModels(check, at string) {
	allowed := e.setting(at + ".modelPolicy.allow")
	if allowed == nil {
		allowed = e.setting("agents.defaults.modelPolicy.allow")
	}
	if len(allowed.Texts()) > 0 {
		return
	}
	const problem = "its keys can run any model, on any provider's account"
	for _, path := range []string{at + ".model", at + ".model.primary", "agents.defaults.model", "agents.defaults.model.primary"} {
		if model := e.setting(path).Text(); model != "" {
			e.ask(check, Warn, problem, setting{path: at + ".modelPolicy.allow", value: rawjson.Strings([]string{model})})
			return
		}
	}
	e.add(check, Warn, problem, "list the models that they may use in "+at+".modelPolicy.allow")
}

// checkWidened lists the agent's sessions that its keys are refused.
func (e *exam) checkWidened(ctx context.Context, check, agent string) {
	const pageSize, maxPages, maxListed = 200, 50, 20
	workspace := confine.Workspace(e.agents, agent)
	params := rawjson.Object{}.With("agentId", rawjson.String(agent)).With("limit", rawjson.Int(pageSize))
	reader := func() frames.Identity { return e.reader }
	listed := 0
	for page := range int64(maxPages) {
		answer, err := e.Gateway.Ask(ctx, reader, "sessions.list", params.With("offset", rawjson.Int(page*pageSize)))
		if err != nil {
			e.add(check, Skipped, "cannot list its sessions: "+err.Error(), "")
			return
		}
		for row := range answer.Get("sessions").Items() {
			if cause := confine.Widening(row.Object(), workspace); cause != "" && listed < maxListed {
				listed++
				problem := fmt.Sprintf("its keys are refused the session %.200q, which has %s", row.Get("key").Text(), cause)
				e.add(check, Warn, problem, "if they should use it, undo that in the Control UI, or delete the session")
			}
		}
		if !answer.Get("hasMore").IsTrue() {
			return
		}
	}
}

// claimable reports whether a key can pass for an owner. It chooses its own client id.
func claimable(owner string) bool {
	owner = strings.TrimPrefix(strings.ToLower(owner), "webchat:")
	clientIDs := []string{"*", "cli", "test", "webchat", "webchat-ui", "gateway-client", "node-host", "fingerprint"}
	return slices.Contains(clientIDs, owner) || strings.HasPrefix(owner, "openclaw-")
}

// commandsAreClosed reports whether slash commands are left to admins and listed owners.
// An entry with a channel does not cover a key.
func commandsAreClosed(commands rawjson.Value) bool {
	allowFrom := commands.Get("allowFrom").Object()
	if everywhere := allowFrom.Get("*"); len(allowFrom) == 1 && everywhere.IsArray() && len(everywhere.Texts()) == 0 {
		return true
	}
	owners := commands.Get("ownerAllowFrom").Texts()
	coversKeys := slices.ContainsFunc(owners, func(owner string) bool { return !strings.Contains(owner, ":") })
	return coversKeys && !slices.ContainsFunc(owners, claimable)
}
