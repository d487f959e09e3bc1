package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream/release"
	"methodgate/internal/upstream/safety"
)

// checkAgents examines each agent that has a key.
func (e *exam) checkAgents(ctx context.Context) {
	for key := range e.Policy.Keys() {
		if key.Agent != "" && !key.MeetsOthersNotes() && e.Policy.KeysOf(key.Agent)[0] == key {
			e.checkAgent(ctx, key.Agent)
		}
	}
	var readers []string
	for key := range e.Policy.Keys() {
		if e.Policy.HasAnyPeople() && key.Agent == "" && !key.BesidePeople() {
			readers = append(readers, fmt.Sprintf("%q", key.Name))
		}
	}
	if len(readers) > 0 {
		const detail = "besides the gateway's owner, these trusted keys can read people's conversations: "
		e.add("people", OK, detail+strings.Join(readers, ", "), "")
	}
}

func (e *exam) checkAgent(ctx context.Context, agent string) {
	keys := e.Policy.KeysOf(agent)
	checks := map[safety.Topic]string{
		safety.Agent:    "agent of key " + keys[0].Name,
		safety.People:   "people of agent " + agent,
		safety.Spending: "spending of agent " + agent,
	}
	check := checks[safety.Agent]
	if e.release != "" && release.Compare(e.release) < 0 {
		e.add(check, Fail, "this gateway is too old for a key that is bound to an agent", "use gateway "+release.Tested+" or later")
		return
	}
	if e.snapshot.Config == nil || e.snapshot.Agents == nil {
		e.skip(check, "the agent and its settings")
		e.findings[len(e.findings)-1].HidesChanges = true
		return
	}
	if release.Compare(e.release) > 0 {
		const newer = "the tables for bound keys were checked against gateway " + release.Tested + ", not this one"
		e.add(check, Warn, newer, "look for a newer methodgate")
	}
	before := len(e.findings)
	e.checkSettings(checks, keys)
	exists := e.snapshot.Running(agent) != nil
	if exists {
		e.checkWidened(ctx, check, agent)
		e.checkSkills(ctx, check, agent)
	}
	if slices.ContainsFunc(keys, safety.Confines) {
		e.checkFirstRun(check, e.filesOf(ctx, agent))
	} else if !exists {
		e.add(check, Fail, "the gateway has no agent "+agent, "correct the key's agent, or add it with `openclaw agents add`")
	}
	e.checkModels(ctx, checks[safety.Spending], keys)
	e.checkUncounted(ctx, checks[safety.Spending], agent)

	pass := func(topic safety.Topic, detail string) {
		hasFailed := func(f Finding) bool { return f.Status == Fail || f.Check == checks[topic] }
		if !slices.ContainsFunc(e.findings[before:], hasFailed) {
			e.add(checks[topic], OK, detail, "")
		}
	}
	if !slices.ContainsFunc(keys, safety.Confines) {
		pass(safety.Agent, agent+" exists; its keys are trusted, and so may have whatever it can reach")
		return
	}
	pass(safety.Agent, agent+" exists, and its settings keep it in")
	if e.Policy.SolePerson(agent) != nil {
		pass(safety.People, "it has one person, who can keep notes in its workspace")
	} else if e.Policy.HasPeople(agent) {
		pass(safety.People, "its tools and memory keep people apart; they still share the workspace's files and the gateway's process")
	}
	if slices.ContainsFunc(keys, func(key *authz.Key) bool { return key.Budgeted() || len(key.AllModels()) > 0 }) {
		pass(safety.Spending, "nothing in its settings gets round its keys' budgets or models")
	}
}

// checkSettings adds what the gate would find for an agent's keys. A finding that holds for several is given once.
func (e *exam) checkSettings(checks map[safety.Topic]string, keys []*authz.Key) {
	seen := map[string]bool{}
	for _, key := range keys {
		if !safety.Applies(key) {
			continue
		}
		for _, found := range safety.Check(e.snapshot, e.Policy, key) {
			if seen[found.Problem] {
				continue
			}
			seen[found.Problem] = true
			finding := Finding{Check: checks[found.Topic], Status: Warn, Detail: found.Problem, Fix: found.Fix, Changes: found.Changes}
			if found.Unsafe {
				finding.Status = Fail
			}
			e.findings = append(e.findings, finding)
		}
	}
}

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
	} else if len(present) == 0 && !e.snapshot.Get("agents.defaults.skipBootstrap").IsTrue() {
		e.ask(check, Fail, "its first turn would start "+problem, set("agents.defaults.skipBootstrap", rawjson.Bool(true)))
	}
}

// checkWidened lists the agent's sessions that its keys are refused.
func (e *exam) checkWidened(ctx context.Context, check, agent string) {
	const pageSize, maxPages, maxListed = 200, 50, 20
	workspace := confine.Workspace(e.snapshot.Agents, agent)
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
