package doctor

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/safety"
)

// MayKeepNotes reports whether a private key has chatted with an agent that can write notes, or that has some.
func MayKeepNotes(ctx context.Context, gateway *upstream.Gateway, key *authz.Key) (bool, error) {
	config, err := gateway.Call(ctx, "config.get", nil)
	if err != nil {
		return false, err
	}
	agents, err := gateway.Call(ctx, "agents.list", nil)
	if err != nil || (safety.Inventory{Agents: agents}).Running(key.Agent) == nil {
		return false, err
	}
	if chatted, err := hasChatted(ctx, gateway, key); !chatted {
		return false, err
	}
	if revision := safety.ParseRevision(config); revision.Config == nil || revision.WritesNotes(key.Agent) {
		return true, nil
	}
	listing, err := gateway.Call(ctx, "agents.workspace.list", rawjson.Object{}.With("agentId", rawjson.String(key.Agent)))
	isNotes := func(file rawjson.Value) bool {
		return slices.Contains([]string{"MEMORY.md", "USER.md", "memory"}, file.Get("name").Text())
	}
	return slices.ContainsFunc(slices.Collect(listing.Get("entries").Items()), isNotes), err
}

func hasChatted(ctx context.Context, gateway *upstream.Gateway, key *authz.Key) (bool, error) {
	params := rawjson.Object{}.With("agentId", rawjson.String(key.Agent)).With("archived", rawjson.String("all"))
	params = params.With("search", rawjson.String(":"+people.New(key.Device, "").String()+":")).With("limit", rawjson.Int(1))
	listing, err := gateway.Call(ctx, "sessions.list", params)
	return len(slices.Collect(listing.Get("sessions").Items())) > 0, err
}

// checkNotes names the keys that are refused for another's notes, and finds the agents whose notes the policy should record.
func (e *exam) checkNotes(ctx context.Context) {
	patched := e.snapshot.After(Report{Findings: e.findings}.Changes())
	for key := range e.Policy.Keys() {
		owner, recorded := e.Policy.NotesOwner(key.Agent)
		switch {
		case key.MeetsOthersNotes():
			const fix = "give it a new agent, with methodgate key edit %q --agent ID; " +
				"or delete the agent's workspace, and then its entry in notes"
			problem := fmt.Sprintf("cannot chat, since %s keeps the notes of %q", key.Agent, owner.Key)
			e.add("key "+key.Name, Fail, problem, fmt.Sprintf(fix, key.Name))
		case recorded || key.Sessions != authz.Private || e.Policy.KeysOf(key.Agent)[0] != key:
		case e.Policy.SolePerson(key.Agent) != nil && patched.WritesNotes(key.Agent):
			e.unrecorded = append(e.unrecorded, key)
		case e.snapshot.WritesNotes(key.Agent):
			// A second key was written into the file by hand. To take the agent's tools away would let that key at the notes.
			if chatted, err := hasChatted(ctx, e.Gateway, key); chatted || err != nil {
				e.unrecorded = append(e.unrecorded, key)
			}
		}
	}
}

// IsUnused reports whether the gateway has no such agent, or one that nobody has used or could be using.
func IsUnused(ctx context.Context, gateway *upstream.Gateway, agent string) (bool, error) {
	config, err := gateway.Call(ctx, "config.get", nil)
	if err != nil {
		return false, err
	}
	agents, err := gateway.Call(ctx, "agents.list", nil)
	snapshot := safety.Snapshot{Revision: safety.ParseRevision(config), Inventory: safety.Inventory{Agents: agents}}
	if err != nil || agent == "main" || agent == agents.Get("defaultId").Text() || len(snapshot.Channels(agent)) > 0 {
		return false, err
	}
	if snapshot.Running(agent) == nil {
		return true, nil
	}

	params := rawjson.Object{}.With("agentId", rawjson.String(agent)).With("limit", rawjson.Int(1))
	sessions, err := gateway.Call(ctx, "sessions.list", params.With("archived", rawjson.String("all")))
	if err != nil || snapshot.HasEveryTool(agent) || len(slices.Collect(sessions.Get("sessions").Items())) > 0 {
		return false, err
	}
	if wasDeleted, err := WasDeleted(ctx, gateway, agent); wasDeleted || err != nil {
		return false, err
	}
	files, err := gateway.Call(ctx, "agents.workspace.list", params)
	if why := rejection(err); why != nil && why.Final() { // it has no workspace yet
		return true, nil
	}
	return len(slices.Collect(files.Get("entries").Items())) == 0, err
}

// WasDeleted reports whether an agent has the name of one that the owner has deleted, with which the gateway runs nothing.
// Only a write tells, so this deletes a session that does not exist.
func WasDeleted(ctx context.Context, gateway *upstream.Gateway, agent string) (bool, error) {
	_, err := gateway.Administer(ctx, "sessions.delete", rawjson.Object{}.With("key", rawjson.String("agent:"+agent+":"+rand.Text())))
	if why := rejection(err); why != nil && strings.Contains(why.Message, "is deleted") {
		return true, nil
	}
	return false, err
}
