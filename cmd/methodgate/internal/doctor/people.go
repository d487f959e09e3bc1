package doctor

import (
	"bytes"
	"context"
	"fmt"
	"regexp"
	"slices"

	"methodgate/authz"
	"methodgate/internal/confine/people"
	"methodgate/internal/jobs"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/safety"
)

// This file checks what an agent does for its people besides chatting.

// checkOwnAdmin tries the device with which the sidecar keeps jobs and stops runs, if a key needs that.
func (e *exam) checkOwnAdmin(ctx context.Context) {
	const check = "jobs and stops"
	if !e.Policy.HasJobs() && !slices.ContainsFunc(slices.Collect(e.Policy.Keys()), (*authz.Key).Budgeted) {
		return
	}
	who := e.Gateway.OwnAdmin()
	switch err := e.visit(ctx, who); {
	case err == nil:
		e.add(check, OK, "methodgate's own admin device signs in", "")
	case rejection(err) != nil && rejection(err).Cause() == upstream.NotPaired:
		const problem = "nobody can keep a job, and no run is stopped at the end of a budget, until you approve methodgate's admin device "
		e.add(check, Warn, problem+who.DeviceID(), approveDevice)
	default:
		e.add(check, Fail, fmt.Sprint("methodgate's own admin device cannot sign in: ", err), "the gateway's log says why")
	}
}

// checkSkills offers an agent with one person the skills in its workspace. The gateway takes only a list of
// names, and has none that means those. A skill in the workspace hides a shared one of the same name.
func (e *exam) checkSkills(ctx context.Context, check, agent string) {
	if e.Policy.PayerOf(agent) == nil {
		return
	}
	status, err := e.Gateway.Call(ctx, "skills.status", rawjson.Object{}.With("agentId", rawjson.String(agent)))
	if err != nil {
		e.add(check, Skipped, "cannot list its skills: "+err.Error(), "")
		return
	}

	setting, listed := e.snapshot.Skills(agent)
	var missing []string
	for skill := range status.Get("skills").Items() {
		isOwn := slices.Contains([]string{"openclaw-workspace", "agents-skills-project"}, skill.Get("source").Text())
		if name := skill.Get("name").Text(); isOwn && skillName.MatchString(name) && !slices.Contains(listed, name) {
			missing = append(missing, name)
		}
	}
	if len(missing) > 0 {
		change := safety.Change{Path: setting, Value: rawjson.Strings(append(listed, missing...))}
		e.ask(check, Warn, fmt.Sprintf("its list of skills lacks these of its own workspace: %q", missing), change)
	}
}

var skillName = regexp.MustCompile(`^[\w.-]{1,64}$`)

// checkUncounted names the jobs and the channels that run an agent outside its keys' budgets.
func (e *exam) checkUncounted(ctx context.Context, check, agent string) {
	const fix = "move it to an agent that has no key with a budget, or accept that you pay for it"
	if e.Policy.PayerOf(agent) != nil || !slices.ContainsFunc(e.Policy.KeysOf(agent), (*authz.Key).Budgeted) {
		return
	}
	for _, channel := range e.snapshot.Channels(agent) {
		e.add(check, Warn, fmt.Sprintf("chats that reach it through the channel %.40q count against no budget", channel), fix)
	}

	err := jobs.EachRecord(ctx, e.Gateway, rawjson.Object{}.With("agentId", rawjson.String(agent)), func(record rawjson.Value) {
		_, isPersons := people.OfSession(bytes.TrimPrefix(record.Get("sessionTarget").Unquoted(), []byte("session:")))
		callsModel := !slices.Contains([]string{"command", "script"}, record.Get("payload").Get("kind").Text())
		if record.Get("enabled").IsTrue() && callsModel && !isPersons {
			e.add(check, Warn, fmt.Sprintf("its job %.80q counts against no budget", record.Get("name").Text()), fix)
		}
	})
	if err != nil {
		e.add(check, Skipped, "cannot list its jobs: "+err.Error(), "")
	}
}
