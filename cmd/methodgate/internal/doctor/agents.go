package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"methodgate/authz"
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
			e.findings = append(e.findings, Finding{Check: check, Status: told.Status, Detail: told.Detail, repeats: true})
			continue
		}
		before := len(e.findings)
		if e.checkAgent(key) {
			e.checkWidened(ctx, check, key.Agent)
			e.checkFirstRun(check, e.filesOf(ctx, key.Agent))
		}
		if len(e.findings) == before {
			e.add(check, OK, key.Agent+" exists, and its settings keep it in", "")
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
	at := entryOf(key.Agent)
	own, exists := workspaces[key.Agent]
	if exists && e.isOwners(key.Agent) && e.hasEveryTool(at) {
		e.add(check, Fail, key.Agent+" is your own agent, and has every tool: whoever holds the key can have it run commands",
			fmt.Sprintf("give the key an agent of its own: methodgate key edit %q --agent guest", key.Name))
		return true
	}
	if !exists {
		// The checks below then find every setting missing, which makes the patch whole.
		e.add(check, Fail, "the gateway has no agent "+key.Agent, "correct the key's agent, or add "+at+" with the settings below")
		e.findings[len(e.findings)-1].settings = []setting{set(at+".tools.fs.workspaceOnly", "true")}
	}
	if !exists {
		e.checkFirstRun(check, nil)
	}
	e.checkTools(check, key.Agent)
	if slices.ContainsFunc(e.keysOf(key.Agent), func(key *authz.Key) bool { return key.Models == nil }) {
		e.checkModels(check, key.Agent)
	}
	e.checkCommands(check)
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
	return exists
}

// entryOf returns the path of an agent's settings.
func entryOf(agent string) string { return "agents.entries." + agent }

// filesOf returns the gateway's list of the files that go into an agent's prompt, or nil.
func (e *exam) filesOf(ctx context.Context, agent string) rawjson.Value {
	answer, _ := e.Gateway.Call(ctx, "agents.files.list", rawjson.Object{}.With("agentId", rawjson.String(agent)))
	return answer.Get("files") // after a failure, the workspace counts as one that is still to be made
}

// checkFirstRun looks for the gateway's first-run set-up. While that is pending, the model is told to
// work through BOOTSTRAP.md and not to reply normally. An agent with no shell never gets past it.
func (e *exam) checkFirstRun(check string, files rawjson.Value) {
	const problem = "the gateway's first-run set-up, in which its model is told not to reply normally"
	present := map[string]string{}
	for file := range files.Items() {
		if !file.Get("missing").IsTrue() {
			present[file.Get("name").Text()] = file.Get("path").Text()
		}
	}
	if path, pending := present["BOOTSTRAP.md"]; pending {
		e.add(check, Fail, "it is stuck in "+problem, fmt.Sprintf("on the gateway's host, delete %.300q", path))
	} else if len(present) == 0 && !e.setting("agents.defaults.skipBootstrap").IsTrue() {
		e.ask(check, Fail, "its first turn would start "+problem, set("agents.defaults.skipBootstrap", "true"))
	}
}

func (e *exam) isOwners(agent string) bool {
	return agent == e.agents.Get("defaultId").Text() || agent == "main"
}

// checkModels warns if a key can choose any model. To the gateway, an empty list is no limit.
func (e *exam) checkModels(check, agent string) {
	at := entryOf(agent)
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
			models := []string{model}
			for _, key := range e.keysOf(agent) {
				models = append(models, modelsOf(key)...)
			}
			slices.Sort(models)
			e.ask(check, Warn, problem, setting{path: at + ".modelPolicy.allow", value: rawjson.Strings(slices.Compact(models))})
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
	listed := 0
	for page := range int64(maxPages) {
		answer, err := e.Gateway.Call(ctx, "sessions.list", params.With("offset", rawjson.Int(page*pageSize)))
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
