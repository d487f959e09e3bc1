package safety

import (
	"fmt"
	"slices"
)

// Consequences says what changes take away, a line for each: from the gateway's other agents, and from the one that they are for.
func (r Revision) Consequences(changes []Change) (lines []string) {
	effects := map[string]string{
		"commands":                      "slash commands that change settings work only for admins and for the senders that are listed",
		"agents.defaults.skipBootstrap": "no new workspace gets the first-run set-up, or its starter files",
		flushSwitch:                     "no agent writes notes before it compacts a conversation",
		dreamingSwitch:                  "no agent dreams at night",
		"skills.workshop":               "no agent reviews its skills on its own",
		"tools.media.image":             "no model describes pictures for one that reads only text",
		"tools.agentToAgent":            "no agent reads another's sessions, or writes to them",
		"hooks.internal":                "that hook, or folder of hooks, is off for all agents",
		"tools.codeMode":                "no model calls its tools by writing code",
		"session.notifyOnCreate":        "no agent's main session is told of new sessions",
		"session.scope":                 "each agent has a main session of its own",
		"logging.file":                  "the gateway writes its log there, after its restart",
		"gateway.bind":                  "clients on other hosts reach the gateway only through methodgate, after its restart",
	}
	for _, change := range changes {
		for path, effect := range effects {
			if change.Path.startsWith(At(path)) {
				lines = append(lines, "for all agents, "+change.Path.String()+": "+effect)
			}
		}
		if loss := r.lossOf(change); loss != "" {
			lines = append(lines, change.Path.String()+": "+loss)
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}

// lossOf says which tools or models a change takes from one agent, if any.
func (r Revision) lossOf(change Change) string {
	if len(change.Path) < 2 {
		return ""
	}
	entry, setting := change.Path[:len(change.Path)-2], change.Path[len(change.Path)-2:].String()
	kept := change.Value.Texts()
	switch {
	case setting == "modelPolicy.allow":
		return fmt.Sprintf("the agent can run only %.100q, until you list more models there", kept)
	case setting != "tools.allow":
		return ""
	case r.hasEveryTool(entry):
		return fmt.Sprintf("the agent has only the tools %.40q, and so no shell", kept)
	}
	lost := slices.DeleteFunc(r.toolsOf(entry), func(tool string) bool { return slices.Contains(kept, tool) })
	if len(lost) == 0 {
		return ""
	}
	return fmt.Sprintf("the agent loses the tools %.40q; a key keeps one with --unlock tool:NAME", lost)
}
