package doctor

import (
	"fmt"
	"slices"
	"strings"

	"methodgate/internal/rawjson"
)

// A reach is the farthest that a tool can get. Only these are known. A later gateway adds tools
// and other names for them, so any other name counts as one that reaches everything.
type reach int

const (
	readsFile    reach = iota // one whose path it is given, in the workspace
	ownWorkspace              // it lists, writes or searches the workspace, which all of the agent's sessions share
	asksPerson                // who gets no question through a key
	internet                  // and nothing of the gateway's
	ownSessions               // of its agent, if the settings keep it from other agents
	unbounded
)

func reachOf(tool string) reach {
	switch tool {
	case "read":
		return readsFile
	case "ls", "write", "edit", "apply_patch", "memory_search", "memory_get":
		return ownWorkspace
	case "ask_user":
		return asksPerson
	case "web_search", "x_search", "web_fetch":
		return internet
	case "sessions_list", "sessions_history", "sessions_search", "sessions_send", "sessions_spawn", "sessions_yield", "subagents":
		return ownSessions
	}
	return unbounded
}

// toolNames returns a list of tools as the gateway reads it. It drops an empty name.
func toolNames(list rawjson.Value) (names []string) {
	for _, written := range list.Texts() {
		name := strings.ToLower(strings.TrimSpace(written))
		if name == "apply-patch" {
			name = "apply_patch"
		}
		if name != "" {
			names = append(names, name)
		}
	}
	return names
}

// allowedTools returns the agent's list of tools, or else that of all agents.
func (e *exam) allowedTools(at string) []string {
	if own := toolNames(e.setting(at + ".tools.allow")); len(own) > 0 {
		return own
	}
	return toolNames(e.setting("tools.allow"))
}

// hasEveryTool knows that to the gateway an empty list is no limit.
func (e *exam) hasEveryTool(at string) bool {
	return len(e.allowedTools(at)) == 0 && !slices.Contains(e.setting(at+".tools.deny").Texts(), "*")
}

// tools returns the tools that the lists give an agent. Its own allow list is applied after those of all agents.
func (e *exam) tools(at string) []string {
	names := slices.Concat(e.allowedTools(at), toolNames(e.setting(at+".tools.alsoAllow")))
	if len(toolNames(e.setting(at+".tools.allow"))) == 0 {
		names = append(names, toolNames(e.setting("tools.alsoAllow"))...)
	}
	return names
}

// toolIsSafe reports whether a tool keeps the promises of the keys that are bound to an agent.
func (e *exam) toolIsSafe(agent, tool string) bool {
	switch reachOf(tool) {
	case readsFile, asksPerson, internet:
		return true
	case ownWorkspace:
		return !e.Policy.HasPeople(agent) || e.hasOnePerson(agent)
	case ownSessions:
		return !e.Policy.HasPeople(agent) && e.keepsToItself(agent)
	case unbounded:
	}
	return false
}

// keepsToItself reports whether an agent's session tools reach no other agent.
func (e *exam) keepsToItself(agent string) bool {
	spawnable := e.setting(entryOf(agent) + ".subagents.allowAgents").Texts()
	return e.isOff("tools.agentToAgent.enabled") && slices.Equal(spawnable, []string{agent})
}

// onlySafeTools returns the settings that take from an agent each tool that is not safe.
func (e *exam) onlySafeTools(agent string) []setting {
	at := entryOf(agent)
	kept := slices.DeleteFunc(e.tools(at), func(tool string) bool { return !e.toolIsSafe(agent, tool) })
	if len(kept) == 0 && e.hasOnePerson(agent) {
		kept = []string{"read", "write", "edit", "memory_search", "memory_get"}
	} else if len(kept) == 0 {
		kept = []string{"read"}
	}
	settings := []setting{{path: at + ".tools.allow", value: rawjson.Strings(kept)}}
	if e.setting(at+".tools.alsoAllow") != nil {
		settings = append(settings, set(at+".tools.alsoAllow", "null"))
	}
	return settings
}

func (e *exam) checkTools(check, agent string) {
	at := entryOf(agent)
	if !e.keptToWorkspace(at) {
		e.ask(check, Fail, "its tools and replies can reach any file", set(at+".tools.fs.workspaceOnly", "true"))
	}
	fix := e.onlySafeTools(agent)
	if e.hasEveryTool(at) {
		e.ask(check, Fail, "it has every tool, and so can run commands and read other agents' sessions", fix...)
		return
	}
	for _, tool := range e.tools(at) {
		its := fmt.Sprintf("its tool %.40q ", tool)
		switch reach := reachOf(tool); {
		case reach == unbounded:
			e.ask(check, Fail, its+"is not one that is known to stay within the agent", fix...)
		case reach == ownSessions && !e.keepsToItself(agent):
			itself := setting{path: at + ".subagents.allowAgents", value: rawjson.Strings([]string{agent})}
			e.ask(check, Fail, its+"can reach other agents' sessions", set("tools.agentToAgent.enabled", "false"), itself)
		case reach == asksPerson:
			e.add(check, Warn, its+"cannot reach whoever holds a key, so each call of it fails or waits",
				"remove it from "+at+".tools.allow")
		case tool == "web_fetch":
			e.add(check, Warn, its+"can send whatever the agent knows to any web site",
				"if that is too much, remove it from "+at+".tools.allow")
		case reach == internet:
			e.add(check, Warn, its+"sends its queries to a search provider, on your account and outside any budget",
				"if that is too much, remove it from "+at+".tools.allow")
		}
	}
}

func (e *exam) keptToWorkspace(at string) bool {
	if own := e.setting(at + ".tools.fs.workspaceOnly"); own != nil {
		return own.IsTrue()
	}
	return e.setting("tools.fs.workspaceOnly").IsTrue()
}
