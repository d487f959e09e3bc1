package jobs

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn"
	"methodgate/internal/confine"
	"methodgate/internal/confine/job"
	"methodgate/internal/confine/people"
	"methodgate/internal/rawjson"
	"methodgate/internal/refusal"
	"methodgate/internal/upstream"
)

// The bounds on a job's texts, in bytes.
const (
	maxName        = 200
	maxDescription = 1000
	maxMessage     = 16 << 10
)

// An API is safe for concurrent use.
type API struct {
	Gateway *upstream.Gateway

	mu     sync.Mutex
	adding map[people.Person]int // the jobs that are on their way, and so in no listing yet
}

// A Request is one that has passed the gate.
type Request struct {
	Caller    *authn.Caller
	Method    string
	Params    rawjson.Object // as package confine has left them
	CouldChat bool           // if not, a job that they turn on rests
}

// Answer returns a payload, which has the person's prefixes still. Its error is a [*refusal.Refusal], an
// [*upstream.Rejection] of their own job, or says why the gateway cannot be asked.
func (a *API) Answer(ctx context.Context, request Request) (rawjson.Value, error) {
	switch request.Method {
	case "cron.add":
		return a.add(ctx, request)
	case "cron.list":
		return a.list(ctx, request)
	case "cron.status":
		return a.status(ctx, request)
	case "cron.runs":
		return a.runs(ctx, request)
	}

	stored, err := a.named(ctx, request)
	if err != nil {
		return nil, err
	}
	switch request.Method {
	case "cron.update":
		return a.update(ctx, request, stored)
	case "cron.remove":
		answer, err := a.Gateway.Administer(ctx, "cron.remove", byID(stored.ID))
		return answer.Pick("ok", "removed").Value(), err
	case "cron.run":
		return a.run(ctx, request, stored)
	}
	return stored.View(), nil
}

func (r Request) id() string { return cmp.Or(r.Params.Get("id").Text(), r.Params.Get("jobId").Text()) }

// named returns the job that a request is about. Its refusal is the same whether there is none, or it is another's.
func (a *API) named(ctx context.Context, request Request) (job.Job, error) {
	const longestID = 128
	id := request.id()
	stored, found, err := fetch(ctx, a.Gateway, id[:min(len(id), longestID)])
	if err == nil && (!found || !request.Caller.Confinement.OwnsJob(stored)) {
		return job.Job{}, refusal.New(refusal.NotFound, authz.OutsidePerson, "You have no such job.").By(rule)
	}
	return stored, err
}

// own returns those of a person's jobs that pass a filter.
func (a *API) own(ctx context.Context, caller *authn.Caller, filter rawjson.Object) ([]job.Job, error) {
	found, err := List(ctx, a.Gateway, filter.With("query", rawjson.String(caller.Person.String())))
	return slices.DeleteFunc(found, func(stored job.Job) bool { return !caller.Confinement.OwnsJob(stored) }), err
}

func (a *API) add(ctx context.Context, request Request) (rawjson.Value, error) {
	caller := request.Caller
	settings, refused := request.apply(job.Settings{Enabled: true}, request.Params)
	if refused != nil {
		return nil, refused
	}
	schedule, refused := scheduleOf(request.Params.Get("schedule"))
	if refused != nil {
		return nil, refused
	}

	earlier := a.countAdding(caller.Person, 1) - 1
	defer a.countAdding(caller.Person, -1)
	kept, err := a.own(ctx, caller, nil)
	if err != nil {
		return nil, err
	}
	if most := caller.Who.Key.Jobs; len(kept)+earlier >= most {
		return nil, unfit(fmt.Sprintf("You can keep %d jobs. Delete one to add another.", most))
	}

	sessionKey, _ := caller.Confinement.SessionKey("job-" + confine.NewUUID()) // such a name passes
	record, err := a.Gateway.Administer(ctx, "cron.add", job.New(caller.Confinement.Agent, sessionKey, settings, schedule))
	if err != nil {
		return nil, err
	}
	title := rawjson.Object{}.With("key", rawjson.String(sessionKey)).With("displayName", rawjson.String(settings.Name))
	_, _ = a.Gateway.Change(ctx, "sessions.create", title) // or else the first run makes the conversation, with no title
	return viewOf(record)
}

// countAdding changes how many of a person's jobs are on their way, and returns that.
func (a *API) countAdding(person people.Person, change int) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.adding == nil {
		a.adding = map[people.Person]int{}
	}
	count := a.adding[person] + change
	a.adding[person] = count
	if count == 0 {
		delete(a.adding, person)
	}
	return count
}

func (a *API) update(ctx context.Context, request Request, stored job.Job) (rawjson.Value, error) {
	given := request.Params.Get("patch").Object()
	settings, refused := request.apply(stored.Settings, given)
	if refused != nil {
		return nil, refused
	}
	patch := settings.Patch()
	if given.Get("schedule") != nil {
		schedule, refused := scheduleOf(given.Get("schedule"))
		if refused != nil {
			return nil, refused
		}
		patch = patch.With("schedule", schedule).With("deleteAfterRun", rawjson.Bool(false))
	}

	stored.Revision = cmp.Or(request.Params.Get("expectedConfigRevision").Text(), stored.Revision)
	record, err := update(ctx, a.Gateway, stored, patch)
	if err != nil {
		return nil, err
	}
	return viewOf(record)
}

func (a *API) run(ctx context.Context, request Request, stored job.Job) (rawjson.Value, error) {
	if model := modelFor(request.Caller, stored.Model); model != stored.Model { // the supervisor has yet to see a new policy
		stored.Model = model
		if _, err := update(ctx, a.Gateway, stored, stored.Patch()); err != nil {
			return nil, err
		}
	}
	mode := "force"
	if request.Params.Get("mode").Text() == "due" {
		mode = "due"
	}
	answer, err := a.Gateway.Administer(ctx, "cron.run", byID(stored.ID).With("mode", rawjson.String(mode)))
	return answer.Pick("ok", "ran", "enqueued", "runId", "reason").Value(), err
}

// apply returns a job's settings with what a person has given of them.
func (r Request) apply(settings job.Settings, given rawjson.Object) (job.Settings, *refusal.Refusal) {
	take := func(setting *string, value rawjson.Value) {
		if value != nil {
			*setting = strings.TrimSpace(value.Text())
		}
	}
	take(&settings.Name, given.Get("name"))
	take(&settings.Description, given.Get("description"))
	take(&settings.Message, given.Get("payload").Get("text"))
	take(&settings.Message, given.Get("payload").Get("message"))
	if enabled := given.Get("enabled"); enabled != nil {
		settings.Enabled = enabled.IsTrue()
	}
	switch {
	case settings.Name == "" || settings.Message == "":
		return settings, unfit("A job needs a name and a message.")
	case len(settings.Name) > maxName || len(settings.Description) > maxDescription || len(settings.Message) > maxMessage:
		return settings, unfit("A job's name can have 200 bytes, its description 1,000, and its message 16 KiB.")
	}

	user := r.Caller.User
	settings.Model = modelFor(r.Caller, settings.Model)
	settings.Tag = job.Tag{Prefix: r.Caller.Person.String(), User: user.Name, Resting: settings.Enabled && !r.CouldChat}
	if user.ID != "" {
		settings.SignIn = []byte(user.ID)
		settings.Confirmed = time.Now().Unix()
	}
	return settings, nil
}

func viewOf(record rawjson.Value) (rawjson.Value, error) {
	stored, ok := job.Parse(record)
	if !ok {
		return nil, confine.Unreadable()
	}
	return stored.View(), nil
}
