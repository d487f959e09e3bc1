package purge

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"methodgate/internal/confine/people"
	"methodgate/internal/jobs"
	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
)

// A Kind is what a [Thing] is.
type Kind string

// The kinds.
const (
	Job          Kind = "job"
	Conversation Kind = "conversation"
	Device       Kind = "device"
)

// A Thing is one of a leaver's at the gateway.
type Thing struct {
	Kind  Kind
	ID    string
	Agent string // empty for a device
}

// Find returns a leaver's things in the order in which to delete them. Jobs come first, so that
// nothing runs meanwhile. A sub-agent's session comes before its parent's, by which alone it is found.
func (l *Leaver) Find(ctx context.Context, gateway *upstream.Gateway) (things []Thing, err error) {
	stored, err := jobs.List(ctx, gateway, nil)
	if err != nil {
		return nil, fmt.Errorf("cannot list the gateway's jobs: %w", err)
	}
	names := map[people.Person]string{}
	for _, job := range stored {
		names[job.Person] = job.User
		if l.is(job.Person, job.User) {
			things = append(things, Thing{Kind: Job, ID: job.ID, Agent: job.Get("agentId").Text()})
		}
	}

	sessions, err := l.sessions(ctx, gateway, names)
	if err != nil {
		return nil, fmt.Errorf("cannot list the gateway's sessions: %w", err)
	}
	devices, err := l.devices(ctx, gateway)
	if err != nil {
		return nil, fmt.Errorf("cannot list the gateway's devices: %w", err)
	}
	return slices.Concat(things, sessions, devices), nil
}

func (l *Leaver) sessions(ctx context.Context, gateway *upstream.Gateway, names map[people.Person]string) (found []Thing, err error) {
	const pageSize, maxPages = 200, 5000
	const step = pageSize - 10 // a session that is deleted meanwhile moves the later ones up
	var own []string
	children := map[string][]string{}
	params := rawjson.Object{}.With("archived", rawjson.String("all")).With("limit", rawjson.Int(pageSize))
	for page := range int64(maxPages) {
		answer, err := gateway.Call(ctx, "sessions.list", params.With("offset", rawjson.Int(page*step)))
		if err != nil {
			return nil, err
		}
		for row := range answer.Get("sessions").Items() {
			key := row.Get("key").Text()
			if person, isPersons := people.OfSession([]byte(key)); !isPersons {
				children[row.Get("spawnedBy").Text()] = append(children[row.Get("spawnedBy").Text()], key)
			} else if l.is(person, names[person]) {
				own = append(own, key)
			}
		}
		if !answer.Get("hasMore").IsTrue() {
			break
		}
	}

	seen := map[string]bool{}
	for i := 0; i < len(own); i++ {
		if key := own[i]; !seen[key] {
			seen[key] = true
			own = append(own, children[key]...)
			agent, _, _ := strings.Cut(strings.TrimPrefix(key, "agent:"), ":")
			found = append(found, Thing{Kind: Conversation, ID: key, Agent: agent})
		}
	}
	slices.Reverse(found)
	return found, nil
}

// devices goes by the name, since nothing is left of a revoked key to derive its device from.
func (l *Leaver) devices(ctx context.Context, gateway *upstream.Gateway) (found []Thing, err error) {
	if l.User != "" { // who shares the key's
		return nil, nil
	}
	inUse := map[string]bool{}
	for key := range l.policy.Keys() {
		inUse[gateway.Identity(key, l.policy).DeviceID()] = true
	}
	listing, err := gateway.Call(ctx, "device.pair.list", nil)
	for device := range listing.Get("paired").Items() {
		if id := device.Get("deviceId").Text(); device.Get("displayName").Text() == upstream.DeviceName(l.Key) && !inUse[id] {
			found = append(found, Thing{Kind: Device, ID: id})
		}
	}
	return found, err
}

// Delete deletes a thing. The gateway stops a conversation's runs first.
func (t Thing) Delete(ctx context.Context, gateway *upstream.Gateway) error {
	method, field := "cron.remove", "id"
	switch t.Kind {
	case Conversation:
		method, field = "sessions.delete", "key"
	case Device:
		method, field = "device.pair.remove", "deviceId"
	case Job:
	}
	_, err := gateway.Administer(ctx, method, rawjson.Object{}.With(field, rawjson.String(t.ID)))
	if why, refused := errors.AsType[*upstream.Rejection](err); refused {
		return fmt.Errorf("the gateway refuses: %.300q", why.Message)
	}
	return err
}
