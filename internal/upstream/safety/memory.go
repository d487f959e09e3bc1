package safety

import (
	"fmt"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/rawjson"
)

const (
	flushSwitch    = "agents.defaults.compaction.memoryFlush.enabled"
	dreamingSwitch = "plugins.entries.memory-core.config.dreaming.enabled"
)

func (c *checker) hasMemoryPlugin() bool {
	return !isFalse(c.Get("plugins.enabled")) && !isFalse(c.Get("plugins.entries.memory-core.enabled"))
}

func hasItems(list rawjson.Value) bool { return len(slices.Collect(list.Items())) > 0 }

// hasExtraPaths reports whether the agent's memory takes in more than its workspace. The gateway joins both lists.
func (c *checker) hasExtraPaths() bool {
	hasPaths := hasItems(c.own("memory.search.extraPaths")) || hasItems(c.Get("memory.search.extraPaths"))
	return hasPaths && !isFalse(c.ownOrGlobal("memory.search.enabled"))
}

// memory keeps the agent's memory tools to its own workspace.
func (c *checker) memory() {
	if !c.hasExtraPaths() || !c.willHave("memory_search") && !c.willHave("memory_get") {
		return
	}
	const problem = "its memory takes in the folders in memory.search.extraPaths"
	if hasItems(c.Get("memory.search.extraPaths")) { // which other agents may need
		c.unsafe(problem, Set(c.entry.To("memory.search.enabled"), "false"))
		return
	}
	c.unsafe(problem, Set(c.entry.To("memory.search.extraPaths"), "null"))
}

// people looks at the ways in which the agent itself could carry one person's words to another.
func (c *checker) people() {
	if !c.policy.HasPeople(c.key.Agent) {
		return
	}
	if !c.hasSeveralPeople() {
		c.adviseOnNeighbours()
		return
	}
	c.mustBeOff(c.entry.To("memory.search.rememberAcrossConversations"), "it may recall one person's conversation in another's")
	c.hooks()
	if c.hasMemoryPlugin() {
		c.mustBeOff(At(flushSwitch), "before it compacts a conversation, it writes notes that all share")
		c.mustBeOff(At(dreamingSwitch), "dreaming copies from conversations into the memory that all share")
	}
	isShared := func(key *authz.Key) bool { return !key.Personal() }
	if slices.ContainsFunc(c.policy.KeysOf(c.key.Agent), isShared) {
		c.mustBeOff(At("session.notifyOnCreate"), "its main session, which a shared key can use, is told of each person's new session")
	}
}

func (c *checker) adviseOnNeighbours() {
	if readers := c.readersOfOthers(); len(readers) > 0 {
		problem := "these agents have tools that can read its person's notes and conversations: " + strings.Join(readers, ", ")
		const fix = "if whoever talks to them in a chat channel should not, give each a tools.allow with no shell, " +
			"and tools.fs.workspaceOnly, and set tools.agentToAgent.enabled to false"
		c.adviseByHand(At("agents.entries"), problem, fix)
	}
}

// hooks passes only those that are known to keep nothing of a conversation.
func (c *checker) hooks() {
	const saves = "the session-memory hook saves a conversation in the workspace at each /new"
	hooks := At("hooks.internal")
	if isFalse(c.value(hooks.To("enabled"))) {
		return
	}
	if hasItems(c.value(hooks.To("load.extraDirs"))) {
		problem := "hooks.internal.load.extraDirs loads every hook that the gateway finds, and " + saves
		c.unsafe(problem, Set(hooks.To("load.extraDirs"), "null"))
	}
	entries := c.value(hooks.To("entries")).Object()
	if len(entries) == 0 && c.value(hooks.To("enabled")).IsTrue() {
		problem := "hooks.internal.enabled with no entries loads every bundled hook, and " + saves
		c.unsafe(problem, Set(hooks.To("entries.session-memory.enabled"), "false"))
	}
	for _, entry := range entries {
		name := string(entry.Name)
		problem := fmt.Sprintf("the hook %.64q sees every conversation, and is not one that is known to keep none", name)
		if name == "session-memory" {
			problem = saves
		}
		if classOf("hook", name) == "" {
			c.mustBeOff(hooks.To("entries").Child(name).To("enabled"), problem)
		}
	}
}

// WritesNotes reports whether an agent's lists name a tool that writes to its workspace.
func (r Revision) WritesNotes(agent string) bool {
	writes := func(tool string) bool { return slices.Contains([]string{"write", "edit", "apply_patch", "exec"}, tool) }
	return slices.ContainsFunc(r.Tools(agent), writes)
}

// After returns the revision that changes would make of r.
func (r Revision) After(changes []Change) Revision {
	for _, change := range changes {
		r.Config = withValueAt(r.Config, change.Path, change.Value)
	}
	return r
}
