package safety

import (
	"slices"
	"strings"

	"methodgate/internal/rawjson"
)

// NewAgents returns the entries that some changes add to the gateway's agents.
func (r Revision) NewAgents(changes []Change) (added []Path) {
	entries := At("agents.entries")
	for _, entry := range r.After(changes).Get("agents.entries").Object() {
		if path := entries.Child(string(entry.Name)); valueAt(r.Config, path) == nil {
			added = append(added, path)
		}
	}
	return added
}

// Roster returns the changes that go before some others, if those give the gateway a second agent, or it has several in the old way.
//
// The gateway takes no patch of such a config without agents.ownership. With that, no agent is the default any more: the
// owner's own would get an empty workspace, and lose its channels. So each thing that it had as the default is written down.
func (s Snapshot) Roster(changes []Change) []Change {
	const ownership = "agents.ownership"
	isExplicit := s.Get(ownership).Text() == "explicit"
	hadSeveral := len(s.Get("agents.entries").Object()) > 1
	hasSeveral := len(s.After(changes).Get("agents.entries").Object()) > 1
	owners := s.Agents.Get("defaultId")
	if len(changes) == 0 || !hasSeveral || hadSeveral && isExplicit || owners == nil {
		return nil
	}

	var roster []Change
	if !isExplicit {
		roster = append(roster, Set(At(ownership), `"explicit"`))
	}
	keep := func(path Path, value rawjson.Value) {
		if valueAt(s.Config, path) == nil && value != nil {
			roster = append(roster, Change{Path: path, Value: value})
		}
	}
	keep(s.entryOf(owners.Text()).To("workspace"), s.Running(owners.Text()).Get("workspace"))
	keep(At("agents.defaults.systemAgent.agentId"), owners)
	keep(At("talk.agentId"), owners)
	if owners.Text() != "main" {
		keep(At("agents.defaults.authInheritance.agentId"), owners)
	}
	if store := s.Get("session.store").Text(); store != "" && !strings.Contains(store, "{agentId}") {
		keep(At("agents.defaults.sessionStore.agentId"), owners)
	}
	return roster
}

// IncludesAgents reports whether any of the agents' settings are in a file of their own.
func (r Revision) IncludesAgents() bool {
	return slices.ContainsFunc(r.Includes, func(include Path) bool { return include.startsWith(At("agents")) })
}

// IsWithin reports whether a change is of a setting at one of some paths, or below it.
func (c Change) IsWithin(paths []Path) bool { return slices.ContainsFunc(paths, c.Path.startsWith) }
