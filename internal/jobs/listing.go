package jobs

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strings"

	"methodgate/internal/confine/job"
	"methodgate/internal/rawjson"
)

// This file answers the methods that list. The gateway's counts, revisions and pages are those of everybody's jobs.

func (a *API) list(ctx context.Context, request Request) (rawjson.Value, error) {
	params := request.Params
	found, err := a.own(ctx, request.Caller, params.Pick("sessionKey", "scheduleKind", "lastRunStatus", "trigger", "sortBy", "sortDir"))
	if err != nil {
		return nil, err
	}

	state := params.Get("enabled").Text()
	if state == "" && !params.Get("includeDisabled").IsTrue() {
		state = "enabled"
	}
	query := strings.ToLower(strings.TrimSpace(params.Get("query").Text()))
	var views []rawjson.Value
	for _, stored := range found {
		isLeftOut := state == "enabled" && !stored.Enabled || state == "disabled" && stored.Enabled
		if !isLeftOut && strings.Contains(strings.ToLower(stored.Name+"\n"+stored.Description), query) {
			views = append(views, stored.View())
		}
	}

	revision := sha256.Sum256(rawjson.Array(views))
	return pageOf("jobs", views, params).With("snapshotRevision", rawjson.String(hex.EncodeToString(revision[:]))).Value(), nil
}

func (a *API) status(ctx context.Context, request Request) (rawjson.Value, error) {
	found, err := a.own(ctx, request.Caller, nil)
	if err != nil {
		return nil, err
	}
	gateways, err := a.Gateway.Call(ctx, "cron.status", nil)

	next := rawjson.Value("null")
	for _, stored := range found {
		if at := stored.Get("state").Get("nextRunAtMs"); stored.IsOn() && at.Int() > 0 && (next.IsNull() || at.Int() < next.Int()) {
			next = at
		}
	}
	status := gateways.Pick("enabled").With("triggersEnabled", rawjson.Bool(false))
	return status.With("jobs", rawjson.Int(int64(len(found)))).With("nextWakeAtMs", next).Value(), err
}

// runs answers with a page of the latest runs of one job, or of all. It has up to [pageSize] of each.
func (a *API) runs(ctx context.Context, request Request) (rawjson.Value, error) {
	found, err := a.withRuns(ctx, request)
	if err != nil {
		return nil, err
	}

	filter := request.Params.Pick("status", "statuses", "deliveryStatuses", "query").With("limit", rawjson.Int(pageSize))
	var entries []rawjson.Value
	for _, stored := range found {
		answer, err := a.Gateway.Call(ctx, "cron.runs", filter.With("id", rawjson.String(stored.ID)))
		if err != nil {
			return nil, err
		}
		for entry := range answer.Get("entries").Items() {
			entries = append(entries, job.ViewOfRun(entry).Value())
		}
	}

	slices.SortStableFunc(entries, func(a, b rawjson.Value) int { return cmp.Compare(b.Get("ts").Int(), a.Get("ts").Int()) })
	if request.Params.Get("sortDir").Text() == "asc" {
		slices.Reverse(entries)
	}
	return pageOf("entries", entries, request.Params).Value(), nil
}

// withRuns returns the jobs whose runs a request asks for.
func (a *API) withRuns(ctx context.Context, request Request) ([]job.Job, error) {
	if request.id() != "" && request.Params.Get("scope").Text() != "all" {
		stored, err := a.named(ctx, request)
		return []job.Job{stored}, err
	}
	found, err := a.own(ctx, request.Caller, nil)
	return slices.DeleteFunc(found, func(stored job.Job) bool { return stored.Get("state").Get("lastRunAtMs") == nil }), err
}

// pageOf cuts the page that params ask for, and describes it as the gateway would.
func pageOf(name string, all []rawjson.Value, params rawjson.Object) rawjson.Object {
	const usual = 50
	total := int64(len(all))
	limit := min(max(cmp.Or(params.Get("limit").Int(), usual), 1), pageSize)
	offset := min(max(params.Get("offset").Int(), 0), total)
	end := min(offset+limit, total)
	next := rawjson.Value("null")
	if end < total {
		next = rawjson.Int(end)
	}

	page := rawjson.Object{}.With(name, rawjson.Array(all[offset:end]))
	page = page.With("total", rawjson.Int(total))
	page = page.With("offset", rawjson.Int(offset))
	page = page.With("limit", rawjson.Int(limit))
	page = page.With("hasMore", rawjson.Bool(end < total))
	return page.With("nextOffset", next)
}
