package confine

import (
	"methodgate/internal/confine/job"
	"methodgate/internal/rawjson"
)

// OwnsJob reports whether a job is one of the caller's, at the agent that they have now.
func (c *Confinement) OwnsJob(stored job.Job) bool {
	return c.IsPerson() && stored.Person == c.Person && c.owns([]byte(stored.SessionKey))
}

func (c *Confinement) jobEvent(payload rawjson.Value) (rawjson.Value, bool) {
	stored, ok := job.Parse(payload.Get("job"))
	if !ok || !c.OwnsJob(stored) {
		return nil, false
	}
	return job.ViewOfRun(payload).With("job", stored.View()).Value(), true
}
