package job

import "methodgate/internal/rawjson"

// This file has what a person, or a key beside people, is shown of a job.

// View returns the job as its person sees it.
func (j Job) View() rawjson.Value {
	view := j.record.Pick("id", "name", "agentId", "effectiveAgentId", "createdAtMs", "updatedAtMs", "configRevision", "schedule",
		"sessionTarget", "sessionKey", "wakeMode", "deleteAfterRun", "delivery", "nextRunAtMs", "lastRunAtMs", "lastRunStatus")
	state := j.Get("state").Pick("nextRunAtMs", "runningAtMs", "lastRunAtMs", "lastRunStatus", "lastStatus", "lastError",
		"lastDurationMs", "consecutiveErrors")
	payload := rawjson.Object{}.With("kind", rawjson.String("agentTurn")).With("message", rawjson.String(j.Message))

	view = view.With("state", state.Value())
	view = view.With("payload", payload.Value())
	view = view.With("scheduleKind", rawjson.String(j.Get("schedule").Get("kind").Text()))
	view = view.With("description", rawjson.String(j.Description))
	view = view.With("enabled", rawjson.Bool(j.Enabled))
	if j.Resting {
		view = view.With("resting", rawjson.Bool(true))
		view = view.With("displayName", rawjson.String(j.Name+" (resting until you can chat again)"))
	}
	return view.Value()
}

// ViewOfRun returns what a person sees of a run's entry, or of an event about their job. With the
// run's session, the Control UI would offer a transcript by a method that they may not call.
func ViewOfRun(entry rawjson.Value) rawjson.Object {
	return entry.Pick("ts", "jobId", "jobName", "action", "status", "completionStatus", "summary", "error", "runId", "runAtMs",
		"durationMs", "nextRunAtMs", "provider", "model", "usage", "delivered", "deliveryStatus")
}

// Blank returns an object as it is, unless it is a person's job. Of that it leaves only that there is one, so that a page's counts hold.
func Blank(object rawjson.Object) rawjson.Object {
	if object.Get("owner").Get("accountId").Text() != Account {
		return object
	}
	const blank = `{"name":"A person's job","enabled":false,"sessionTarget":"isolated","wakeMode":"now","state":{},` +
		`"schedule":{"kind":"at","at":"1970-01-01T00:00:00Z"},"payload":{"kind":"agentTurn","message":""}}`
	return append(object.Pick("id", "agentId"), rawjson.Value(blank).Object()...)
}
