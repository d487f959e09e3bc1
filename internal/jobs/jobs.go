// Package jobs lets people keep scheduled jobs at the gateway, which leaves those to admins.
//
// An [API] answers a person's cron methods. Nothing that they send reaches the gateway as it
// is: each job is built afresh, by package job. A [Supervisor] turns their jobs off while they could not chat.
package jobs

import (
	"context"
	"errors"
	"slices"

	"methodgate/internal/authn"
	"methodgate/internal/confine/job"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
)

// rule names the limits on jobs in the record of a refusal.
const rule = "key jobs"

// pageSize is the most that the gateway lists at once. It is above [authz.MaxJobs].
const pageSize = 200

// EachRecord visits the gateway's jobs that pass a filter, whoever's they are.
func EachRecord(ctx context.Context, gateway *upstream.Gateway, filter rawjson.Object, visit func(rawjson.Value)) error {
	const maxPages = 1000
	const step = pageSize - 10 // a job that is deleted meanwhile moves the later ones up
	params := filter.With("includeDisabled", rawjson.Bool(true)).With("includeDeliveryPreviews", rawjson.Bool(false))
	params = params.With("limit", rawjson.Int(pageSize))

	seen := map[string]bool{}
	for page := range int64(maxPages) {
		answer, err := gateway.Call(ctx, "cron.list", params.With("offset", rawjson.Int(page*step)))
		if err != nil {
			return err
		}
		for record := range answer.Get("jobs").Items() {
			if id := record.Get("id").Text(); !seen[id] {
				seen[id] = true
				visit(record)
			}
		}
		if !answer.Get("hasMore").IsTrue() {
			break
		}
	}
	return nil
}

// List returns people's jobs, among those that pass a filter.
func List(ctx context.Context, gateway *upstream.Gateway, filter rawjson.Object) (found []job.Job, err error) {
	err = EachRecord(ctx, gateway, filter, func(record rawjson.Value) {
		if stored, ok := job.Parse(record); ok {
			found = append(found, stored)
		}
	})
	return found, err
}

func byID(id string) rawjson.Object { return rawjson.Object{}.With("id", rawjson.String(id)) }

// fetch returns a job as it is now. found is false if there is none, or it is no person's.
func fetch(ctx context.Context, gateway *upstream.Gateway, id string) (stored job.Job, found bool, err error) {
	record, err := gateway.Call(ctx, "cron.get", byID(id))
	if why, refused := errors.AsType[*upstream.Rejection](err); refused && why.Final() {
		return job.Job{}, false, nil
	}
	stored, found = job.Parse(record)
	return stored, found, err
}

// update changes a job, unless somebody else has since it was fetched.
func update(ctx context.Context, gateway *upstream.Gateway, stored job.Job, patch rawjson.Object) (rawjson.Value, error) {
	params := byID(stored.ID).With("expectedConfigRevision", rawjson.String(stored.Revision))
	return gateway.Administer(ctx, "cron.update", params.With("patch", patch.Value()))
}

// modelFor returns the model that a job must name, given the one that it does.
func modelFor(caller *authn.Caller, named string) string {
	switch models := caller.Limits.Models; {
	case models == nil:
		return ""
	case slices.Contains(models, named):
		return named
	default:
		return models[0]
	}
}
