// Package job reads and writes a person's scheduled job, as the gateway stores it. It does no I/O.
//
// The gateway's record is the only one, so that every replica and every restart sees the same. Its
// owner, which no update can change, says whose it is. The last line of its description is a [Tag].
package job

import (
	"encoding/json"
	"slices"
	"strings"

	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
)

// Account is the owner's accountId in each job of a person's.
const Account = "methodgate"

// A Job is one that the sidecar has built for a person.
type Job struct {
	ID         string
	Person     people.Person
	SessionKey string // of the conversation that it runs in
	Revision   string // of its settings; an event has none
	Created    int64  // in Unix milliseconds
	Settings

	record rawjson.Object
}

// Settings are the part of a job that the sidecar changes besides the schedule.
type Settings struct {
	Name, Description, Message string

	Model   string // empty for its session's
	Enabled bool   // as the person has it: a job that rests is enabled
	Tag
}

// A Tag is what the sidecar must know about a job while its person is away. Stored jobs have these names.
type Tag struct {
	Prefix    string `json:"person"`              // by which the gateway can search for a person's jobs
	User      string `json:"user,omitempty"`      // of a per-user key
	SignIn    []byte `json:"sign_in,omitempty"`   // who they are at the provider
	Confirmed int64  `json:"confirmed,omitempty"` // when a replica last knew of that sign-in, in Unix seconds
	Resting   bool   `json:"resting,omitempty"`   // it is off only because they could not chat
}

const tagStart = "\nmethodgate "

// Parse reads one of the gateway's records, and reports whether it is of a person's job.
func Parse(written rawjson.Value) (parsed Job, ok bool) {
	record := written.Object()
	owner := record.Get("owner")
	parsed.Person, ok = people.OfSession(owner.Get("sessionKey").Unquoted())
	if !ok || owner.Get("accountId").Text() != Account {
		return Job{}, false
	}
	parsed.record = record
	parsed.ID = record.Get("id").Text()
	parsed.SessionKey = owner.Get("sessionKey").Text()
	parsed.Revision = record.Get("configRevision").Text()
	parsed.Created = record.Get("createdAtMs").Int()
	parsed.Name = record.Get("name").Text()
	parsed.Message = record.Get("payload").Get("message").Text()
	parsed.Model = record.Get("payload").Get("model").Text()

	description := "\n" + record.Get("description").Text()
	if at := strings.LastIndex(description, tagStart); at >= 0 {
		_ = json.Unmarshal([]byte(description[at+len(tagStart):]), &parsed.Tag) // with no tag, a user is unknown and their job rests
		description = description[:at]
	}
	parsed.Description = strings.TrimSpace(description)
	parsed.Enabled = record.Get("enabled").IsTrue() || parsed.Resting
	return parsed, true
}

// Get returns a member of the gateway's record.
func (j Job) Get(name string) rawjson.Value { return j.record.Get(name) }

// IsOn reports whether the gateway would run the job.
func (j Job) IsOn() bool { return j.Get("enabled").IsTrue() }

// IsOnItsOnlyRun reports whether a job that runs once is doing so.
func (j Job) IsOnItsOnlyRun() bool {
	return j.Get("schedule").Get("kind").Text() == "at" && j.Get("state").Get("runningAtMs") != nil
}

// tools are all that a job may have of its agent's. None runs a command, or reaches a URL, a channel or another session.
const tools = `["read","ls","write","edit","apply_patch","memory_search","memory_get"]`

const timeoutSeconds = 600

// Patch returns the settings as cron.update takes them.
func (s Settings) Patch() rawjson.Object {
	tag, _ := json.Marshal(s.Tag) // these types always encode
	payload := rawjson.Object{}.With("kind", rawjson.String("agentTurn"))
	payload = payload.With("message", rawjson.String(s.Message))
	payload = payload.With("toolsAllow", rawjson.Value(tools))
	payload = payload.With("timeoutSeconds", rawjson.Int(timeoutSeconds))
	payload = payload.With("model", rawjson.Value("null"))
	if s.Model != "" {
		payload = payload.With("model", rawjson.String(s.Model))
	}

	patch := rawjson.Object{}.With("name", rawjson.String(s.Name))
	patch = patch.With("description", rawjson.String(strings.TrimSpace(s.Description+tagStart+string(tag))))
	patch = patch.With("enabled", rawjson.Bool(s.Enabled && !s.Resting))
	return patch.With("payload", payload.Value())
}

// New returns a whole job, as cron.add takes it. With no word on delivery, the gateway would send each result to a channel.
func New(agent, sessionKey string, settings Settings, schedule rawjson.Value) rawjson.Object {
	const fixed = `{"wakeMode":"now","delivery":{"mode":"none"},"failureAlert":false,"deleteAfterRun":false}`
	owner := rawjson.Object{}.With("agentId", rawjson.String(agent)).With("sessionKey", rawjson.String(sessionKey))

	made := slices.Concat(settings.Patch(), rawjson.Value(fixed).Object(), owner)
	if settings.Model == "" { // only a patch takes a null
		made = made.With("payload", made.Get("payload").Object().Without("model").Value())
	}
	made = made.With("owner", owner.With("accountId", rawjson.String(Account)).Value())
	made = made.With("sessionTarget", rawjson.String("session:"+sessionKey))
	return made.With("schedule", schedule)
}
