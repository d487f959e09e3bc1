package confine

import (
	"fmt"
	"path"
	"strings"

	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
)

// The owner can give one session more than its agent has: full access, another
// folder, no sandbox. Whoever runs in that session, reads files through it or forks it
// gets the same. Only the gateway knows, so it is asked before each such call.

// checkWidth refuses a session that is wider than its agent.
func (c *Confinement) checkWidth(row rawjson.Object, ask Asker) error {
	if row == nil {
		return nil
	}
	workspace := ""
	if len(folders(row)) > 0 {
		agents, err := ask("agents.list", nil)
		if err != nil {
			return err
		}
		workspace = Workspace(agents, c.Agent)
	}
	if cause := Widening(row, workspace); cause != "" {
		const text = "this session is wider than its agent, since its owner gave it %s; " +
			"a key that is bound to an agent must use another session"
		return refusal.Forbid(WidenedSession, fmt.Sprintf(text, cause)).By(Rule)
	}
	return nil
}

// Workspace returns an agent's folder from the answer to agents.list, or "".
func Workspace(agents rawjson.Value, id string) string {
	for agent := range agents.Get("agents").Items() {
		if agent.Get("id").Text() == id {
			return agent.Get("workspace").Text()
		}
	}
	return ""
}

// Widening says what a session's row has that an agent with that workspace does not,
// or returns "". It names no path.
func Widening(row rawjson.Object, workspace string) string {
	isSet := func(name string) bool { return row.Get(name) != nil && !row.Get(name).IsNull() }
	isOtherThan := func(name, harmless string) bool { return isSet(name) && row.Get(name).Text() != harmless }
	switch {
	case isOtherThan("permissionMode", "read-only"): // each other mode lets it run commands
		return "permissions of its own (permissionMode)"
	case row.Get("permissionModePending").IsTrue():
		return "permissions that are still changing (permissionMode)"
	case isSet("sandboxMode"):
		return "no sandbox (sandboxMode)"
	case isOtherThan("elevatedLevel", "off"):
		return "elevated commands (elevatedLevel)"
	case isSet("execNode"):
		return "commands on a node (execNode)"
	case isSet("nativeRuntimeConsent"):
		return "another runtime's permissions (nativeRuntimeConsent)"
	case turnsToolOn(row.Get("toolOverrides")):
		return "more tools (toolOverrides)"
	case isSet("worktree"), isSet("projectId"), isSet("repository"), isSet("repositoryWorkspaceId"):
		return "a project or a worktree"
	}
	for _, folder := range folders(row) {
		if !within(folder.Text(), workspace) {
			return "another folder (cwd)"
		}
	}
	return ""
}

func turnsToolOn(overrides rawjson.Value) bool {
	for _, member := range overrides.Object() {
		if member.Value.IsTrue() || turnsToolOn(member.Value) {
			return true
		}
	}
	return false
}

// folders returns those that a row names. The gateway has resolved their symbolic links.
func folders(row rawjson.Object) []rawjson.Value {
	var found []rawjson.Value
	for _, member := range row.Pick("spawnedCwd", "spawnedWorkspaceDir", "workspaceDir", "sessionRoot", "execCwd") {
		if !member.Value.IsNull() {
			found = append(found, member.Value)
		}
	}
	return found
}

func within(folder, workspace string) bool {
	return workspace != "" && strings.HasPrefix(path.Clean(folder)+"/", path.Clean(workspace)+"/")
}
