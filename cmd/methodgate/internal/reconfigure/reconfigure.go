// Package reconfigure changes the gateway's settings, all of them or none.
package reconfigure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"methodgate/internal/rawjson"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/safety"
)

const (
	patience = 2 * time.Minute // with one step: some changes restart the gateway
	poll     = 300 * time.Millisecond
)

// Apply makes changes, and waits until they are in force. undo takes them back. After an error
// the settings are as they were, or the error says which are not.
//
// A new agent stays, with its limits and the roster: the gateway would never run another of the same name as one that is deleted.
//
// seen is what the changes were worked out for.
func Apply(ctx context.Context, gateway *upstream.Gateway, seen safety.Snapshot, changes []safety.Change) (undo func() error, err error) {
	before, err := await(ctx, gateway, func(rawjson.Value) bool { return true })
	if err != nil {
		return nil, err
	}
	if safety.ParseRevision(before).Hash != seen.Hash {
		return nil, errors.New("somebody has changed the gateway's settings meanwhile, so nothing is changed: run this again")
	}

	roster := seen.Roster(changes)
	lasting := seen.NewAgents(changes)
	for _, change := range roster {
		lasting = append(lasting, change.Path)
	}

	var begun [][]safety.Change
	undo = func() error {
		for _, group := range slices.Backward(begun) {
			group = slices.DeleteFunc(slices.Clone(group), func(change safety.Change) bool { return change.IsWithin(lasting) })
			back := safety.Inverse(before.Get("sourceConfig"), group)
			if err := patch(context.WithoutCancel(ctx), gateway, back); err != nil {
				return fmt.Errorf("cannot take the changes at the gateway back: %w\nto do it by hand, %s", err, safety.Describe(back))
			}
		}
		return nil
	}
	for _, group := range seen.ByFile(slices.Concat(roster, changes)) {
		begun = append(begun, group)
		if err := patch(ctx, gateway, group); err != nil {
			return nil, errors.Join(err, undo())
		}
	}

	if _, err := await(ctx, gateway, isInForce); err != nil {
		const stuck = "the gateway has not put its new settings in force: %w\n" +
			"if gateway.reload.mode is off, use doctor --patch and restart it"
		return nil, errors.Join(fmt.Errorf(stuck, err), undo())
	}
	return undo, nil
}

func isInForce(config rawjson.Value) bool {
	revision := safety.ParseRevision(config)
	return revision.Hash == revision.AppliedHash
}

// patch changes one of the config's files. The gateway may close every connection before it answers, so then the config has to tell.
func patch(ctx context.Context, gateway *upstream.Gateway, changes []safety.Change) error {
	areMade := func(config rawjson.Value) bool { return safety.AreMade(config.Get("sourceConfig"), changes) }
	config, err := await(ctx, gateway, func(rawjson.Value) bool { return true })
	if err != nil || areMade(config) {
		return err
	}

	var lists []string // the gateway takes nothing out of a list unless it is told to
	for _, change := range changes {
		lists = append(lists, safety.ListsAt(config.Get("sourceConfig"), change.Path)...)
	}
	params := rawjson.Object{}.With("raw", rawjson.String(string(safety.Patch(changes)))).With("baseHash", config.Get("hash"))
	_, err = gateway.Administer(ctx, "config.patch", params.With("replacePaths", rawjson.Strings(lists)))
	if why, refused := errors.AsType[*upstream.Rejection](err); refused && !strings.Contains(why.Message, "patch persisted") {
		return fmt.Errorf("the gateway refuses the change: %.600q", why.Message)
	}

	if _, err := await(ctx, gateway, areMade); err != nil {
		return fmt.Errorf("the gateway's config does not show the change: %w", err)
	}
	return nil
}

// await returns the gateway's config once that passes a test.
func await(ctx context.Context, gateway *upstream.Gateway, isReady func(config rawjson.Value) bool) (rawjson.Value, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		config, err := gateway.Administer(ctx, "config.get", nil)
		if why, refused := errors.AsType[*upstream.Rejection](err); refused && (why.AboutSecret() || why.Cause() == upstream.NotPaired) {
			return nil, Explain(gateway, err)
		}
		if err == nil && isReady(config) {
			return config, nil
		}
		select {
		case <-time.After(poll):
		case <-ctx.Done():
			return nil, cmp.Or(err, ctx.Err())
		}
	}
}

// Explain adds the fix to an error of the admin's connection, if its cause has one.
func Explain(gateway *upstream.Gateway, err error) error {
	why, refused := errors.AsType[*upstream.Rejection](err)
	switch {
	case !refused:
		const fix = "start it, or set METHODGATE_UPSTREAM to its address"
		return fmt.Errorf("no answer from the gateway at %s: %w\n"+fix, gateway.URL.Host, err)
	case why.Cause() == upstream.NotPaired:
		const fix = "on the gateway's host, run openclaw devices list and openclaw devices approve; then run this again"
		return fmt.Errorf("the gateway wants an approval of methodgate's admin device %s\n"+fix, gateway.OwnAdmin().DeviceID())
	case why.Cause() == upstream.WrongSecret:
		return errors.New("the gateway does not accept the token: on its host, `openclaw gateway auth-token --show` prints it")
	}
	return err
}
