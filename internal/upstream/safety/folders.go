package safety

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"

	"methodgate/internal/rawjson"
)

// tools.fs.workspaceOnly keeps an agent in one folder. These rules see to it that nothing else is in that folder.

// within reports whether a file or a folder is another folder, or lies in it.
func within(inner, outer string) bool {
	if inner == "" || outer == "" {
		return false
	}
	return strings.HasPrefix(withSlash(inner), withSlash(outer))
}

func withSlash(folder string) string {
	folder = path.Clean(strings.ReplaceAll(strings.TrimSpace(folder), `\`, "/"))
	return strings.TrimSuffix(folder, "/") + "/"
}

// workspacesOf returns an agent's workspace as the config has it, and as the running gateway does.
// Those differ while an edit is not in force, and where the config says ~.
func (s Snapshot) workspacesOf(agent string) []string {
	return []string{valueAt(s.Config, s.entryOf(agent).To("workspace")).Text(), s.Running(agent).Get("workspace").Text()}
}

// otherAgents returns those of the config and of the running gateway, sorted.
func (c *checker) otherAgents() (ids []string) {
	for _, entry := range c.Get("agents.entries").Object() {
		ids = append(ids, agentID(string(entry.Name)))
	}
	for row := range c.Agents.Get("agents").Items() {
		ids = append(ids, row.Get("id").Text())
	}
	slices.Sort(ids)
	return slices.DeleteFunc(slices.Compact(ids), func(id string) bool { return id == c.key.Agent })
}

func (c *checker) folders() {
	own := c.workspacesOf(c.key.Agent)
	isInOwn := func(file string) bool {
		return slices.ContainsFunc(own, func(workspace string) bool { return within(file, workspace) })
	}
	workspace := c.entry.To("workspace")
	const move = "move its files to a folder apart, and set %s to that"
	for _, id := range c.otherAgents() {
		if slices.ContainsFunc(c.workspacesOf(id), isInOwn) || isInOwn(valueAt(c.Config, c.entryOf(id).To("agentDir")).Text()) {
			c.unsafeByHand(workspace, fmt.Sprintf("the files of agent %.64q lie within its workspace", id), fmt.Sprintf(move, workspace))
		}
	}
	gateways := []string{c.Path, c.Get("logging.file").Text(), c.Get("session.store").Text(), c.own("agentDir").Text()}
	if i := slices.IndexFunc(gateways, isInOwn); i >= 0 {
		problem := fmt.Sprintf("the gateway's own %.200q lies within its workspace", gateways[i])
		c.unsafeByHand(workspace, problem, fmt.Sprintf(move, workspace))
	}
	if cwd := c.inherited("cwd").Text(); strings.TrimSpace(cwd) != "" && !isInOwn(cwd) {
		c.unsafe("it has a cwd outside its workspace, and its tools can read that folder", c.cwdInWorkspace(cmp.Or(own...))...)
	}
	c.sandbox()
}

// cwdInWorkspace returns the changes that leave a default for other agents as it is.
func (c *checker) cwdInWorkspace(workspace string) []Change {
	cwd := c.entry.To("cwd")
	if c.Get("agents.defaults.cwd") == nil {
		return []Change{Set(cwd, "null")}
	}
	if workspace != "" {
		return []Change{{Path: cwd, Value: rawjson.String(workspace)}}
	}
	folder := rawjson.String(c.besideConfig("workspace-" + c.key.Agent)) // of an agent that is still to be made
	return []Change{{Path: cwd, Value: folder}, {Path: c.entry.To("workspace"), Value: folder}}
}

// besideConfig returns a path in the folder of the config file, which the gateway can write.
func (c *checker) besideConfig(name string) string {
	return c.Path[:strings.LastIndexAny(c.Path, `/\`)+1] + name
}

// sandbox looks at what a sandboxed agent's file tools can reach, which is the sandbox.
func (c *checker) sandbox() {
	if mode := c.inherited("sandbox.mode").Text(); mode == "" || mode == "off" {
		return
	}
	if c.inherited("sandbox.scope").Text() == "shared" {
		c.unsafe("it shares one sandbox with other agents", Set(c.entry.To("sandbox.scope"), `"agent"`))
	}
	for _, binds := range []Path{c.entry.To("sandbox.docker.binds"), At("agents.defaults.sandbox.docker.binds")} {
		if len(c.value(binds).Texts()) > 0 {
			c.unsafeByHand(binds, "its sandbox mounts more folders of the host", "give those mounts only to agents that have no key")
		}
	}
}

// adviseOnLog moves the log out of the gateway's temporary folder, from which every agent can attach
// files. It is no more than advice, since the sidecar does not serve such an attachment.
func (c *checker) adviseOnLog() {
	if c.Get("logging.file") == nil && c.Path != "" {
		const problem = "the gateway's log is in a folder from which any agent can attach it, as in a chat channel"
		c.advise(problem, Change{Path: At("logging.file"), Value: rawjson.String(c.besideConfig("logs/openclaw.log"))})
	}
}
