package safety

import (
	"fmt"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/rawjson"
)

// A reach is a tool's class in harmless.tsv.
type reach string

const (
	oneFile      reach = "file"
	ownWorkspace reach = "workspace"
	asksPerson   reach = "person"
	internet     reach = "internet"
	subagents    reach = "subagents"
	ownSessions  reach = "sessions"
	unbounded    reach = "" // a tool with no row
)

func reachOf(tool string) reach { return reach(classOf("tool", tool)) }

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

// hasEveryTool takes an agent's entry. To the gateway, an empty list is no limit.
func (r Revision) hasEveryTool(entry Path) bool {
	hasList := len(toolNames(valueAt(r.Config, entry.To("tools.allow")))) > 0 || len(toolNames(r.Get("tools.allow"))) > 0
	return !hasList && !slices.Contains(valueAt(r.Config, entry.To("tools.deny")).Texts(), "*")
}

// toolsOf returns the tools that the lists give an agent. Its own allow list is applied after those of all agents.
func (r Revision) toolsOf(entry Path) []string {
	names := toolNames(valueAt(r.Config, entry.To("tools.allow")))
	if len(names) == 0 {
		names = slices.Concat(toolNames(r.Get("tools.allow")), toolNames(r.Get("tools.alsoAllow")))
	}
	return append(names, toolNames(valueAt(r.Config, entry.To("tools.alsoAllow")))...)
}

func (r Revision) keepsToWorkspace(entry Path) bool {
	if own := valueAt(r.Config, entry.To("tools.fs.workspaceOnly")); own != nil {
		return own.IsTrue()
	}
	return r.Get("tools.fs.workspaceOnly").IsTrue()
}

// HasEveryTool reports whether no list narrows an agent's tools.
func (r Revision) HasEveryTool(agent string) bool { return r.hasEveryTool(r.entryOf(agent)) }

// Tools returns the tools on an agent's lists. It is empty for one that has every tool.
func (r Revision) Tools(agent string) []string { return r.toolsOf(r.entryOf(agent)) }

// AsksQuestions reports whether an agent's lists name a tool that asks whoever is chatting.
func (r Revision) AsksQuestions(agent string) bool {
	return slices.ContainsFunc(r.Tools(agent), func(tool string) bool { return reachOf(tool) == asksPerson })
}

// toolIsSafe reports whether a tool keeps the promises of the agent's keys.
func (c *checker) toolIsSafe(tool string) bool {
	switch reachOf(tool) {
	case oneFile, asksPerson, internet:
		return true
	case ownWorkspace:
		return !c.hasSeveralPeople()
	case ownSessions, subagents:
		return c.maySeeSessions(tool) && c.keepsToItself()
	case unbounded:
	}
	return false
}

// maySeeSessions reports whether a tool is one for sessions, and shows nobody another's. Even an agent with one
// person can have those of an earlier one, so there only its sub-agents' pass.
func (c *checker) maySeeSessions(tool string) bool {
	return reachOf(tool) == ownSessions && !c.policy.HasPeople(c.key.Agent) || reachOf(tool) == subagents && !c.hasSeveralPeople()
}

// keepsToItself reports whether the agent's session tools reach no other agent.
func (c *checker) keepsToItself() bool {
	spawnable := c.own("subagents.allowAgents").Texts()
	isItself := len(spawnable) == 1 && agentID(spawnable[0]) == c.key.Agent
	return isItself && isFalse(c.Get("tools.agentToAgent.enabled"))
}

// safeTools returns those of the agent's tools that all its keys may have, or a first list if that leaves none.
func (c *checker) safeTools() []string {
	kept := slices.DeleteFunc(c.toolsOf(c.entry), func(tool string) bool {
		lacksExemption := func(key *authz.Key) bool { return Confines(key) && !c.policy.Exempts(key, authz.ToolExemption(tool)) }
		mendable := c.maySeeSessions(tool) // other changes make it safe
		return !c.toolIsSafe(tool) && !mendable && slices.ContainsFunc(c.policy.KeysOf(c.key.Agent), lacksExemption)
	})
	switch {
	case len(kept) > 0:
		return kept
	case c.policy.SolePerson(c.key.Agent) != nil:
		return c.toolsOfOnePerson()
	}
	return []string{"read"}
}

// toolsOfOnePerson leaves out what would not work with the key: a question holds up a request on HTTP,
// and the model that starts a sub-agent chooses that one's model.
func (c *checker) toolsOfOnePerson() []string {
	tools := []string{"read", "write", "edit", "memory_search", "memory_get"}
	if !c.key.OpenAI && c.key.Receives([]byte("question.requested")) {
		tools = append(tools, "ask_user")
	}
	if c.key.Models == nil {
		tools = append(tools, "sessions_spawn", "sessions_yield", "subagents")
	}
	return tools
}

func (c *checker) keepToItself() []Change {
	itself := Change{Path: c.entry.To("subagents.allowAgents"), Value: rawjson.Strings([]string{c.key.Agent})}
	if isFalse(c.Get("tools.agentToAgent.enabled")) {
		return []Change{itself}
	}
	return []Change{Set(At("tools.agentToAgent.enabled"), "false"), itself}
}

func (c *checker) onlySafeTools() []Change {
	changes := []Change{{Path: c.entry.To("tools.allow"), Value: rawjson.Strings(c.safeTools())}}
	if c.own("tools.alsoAllow") != nil {
		changes = append(changes, Set(c.entry.To("tools.alsoAllow"), "null"))
	}
	if c.hasEveryTool(c.entry) && slices.ContainsFunc(c.safeTools(), c.maySeeSessions) && !c.keepsToItself() {
		changes = append(changes, c.keepToItself()...)
	}
	return changes
}

// willHave reports whether the agent has a tool, or gets it from the patch.
func (c *checker) willHave(tool string) bool {
	return slices.Contains(c.toolsOf(c.entry), tool) || c.hasEveryTool(c.entry) && slices.Contains(c.safeTools(), tool)
}

func (c *checker) tools() {
	if !c.keepsToWorkspace(c.entry) {
		c.unsafe("its tools and replies can reach any file", Set(c.entry.To("tools.fs.workspaceOnly"), "true"))
	}
	if c.hasEveryTool(c.entry) {
		c.unsafe("it has every tool, and so can run commands and read anybody's sessions", c.onlySafeTools()...)
		return
	}
	for _, tool := range c.toolsOf(c.entry) {
		if !c.toolIsSafe(tool) && !c.policy.Exempts(c.key, authz.ToolExemption(tool)) {
			c.unsafeTool(tool)
			c.orUnlock(authz.ToolExemption(tool))
		}
	}
}

func (c *checker) unsafeTool(tool string) {
	its := fmt.Sprintf("its tool %.40q ", tool)
	switch reach := reachOf(tool); {
	case reach == ownWorkspace:
		c.unsafe(its+"lists, writes or searches the workspace, which all its people share", c.onlySafeTools()...)
	case c.maySeeSessions(tool):
		c.unsafe(its+"can reach other agents' sessions", c.keepToItself()...)
	case reach == ownSessions, reach == subagents:
		c.unsafe(its+"can reach other people's sessions", c.onlySafeTools()...)
	default:
		c.unsafe(its+"is not one that is known to stay within the agent", c.onlySafeTools()...)
	}
}

func (c *checker) adviseOnTools() {
	list := c.entry.To("tools.allow")
	ifTooMuch := "if that is too much, remove it from " + list.String()
	for _, tool := range c.toolsOf(c.entry) {
		its := fmt.Sprintf("its tool %.40q ", tool)
		switch reach := reachOf(tool); {
		case reach == asksPerson && (!c.key.Personal() || c.key.OpenAI || !c.key.Receives([]byte("question.requested"))):
			const problem = "reaches only a person who is on the socket and hears question.*, so a call of it may fail or wait"
			c.adviseByHand(list, its+problem, "remove it from "+list.String())
		case tool == "web_fetch":
			c.adviseByHand(list, its+"can send whatever the agent knows to any web site", ifTooMuch)
		case reach == internet:
			const problem = "sends its queries to a search provider, on your account and outside any budget"
			c.adviseByHand(list, its+problem, ifTooMuch)
		}
	}
}

// readersOfOthers returns the other agents whose tools can read this one's workspace or sessions.
func (c *checker) readersOfOthers() (readers []string) {
	reachesOut := func(tool string) bool {
		isForSessions := reachOf(tool) == ownSessions || reachOf(tool) == subagents
		return reachOf(tool) == unbounded || isForSessions && !isFalse(c.Get("tools.agentToAgent.enabled"))
	}
	for row := range c.Agents.Get("agents").Items() {
		id := row.Get("id").Text()
		entry := c.entryOf(id)
		isOpen := c.hasEveryTool(entry) || !c.keepsToWorkspace(entry) || slices.ContainsFunc(c.toolsOf(entry), reachesOut)
		if isOpen && id != c.key.Agent {
			readers = append(readers, fmt.Sprintf("%.64q", id))
		}
	}
	return readers
}
