package main

import (
	"context"
	"fmt"
	"time"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/doctor"
	"methodgate/cmd/methodgate/internal/policyfile"
)

// This file writes into the policy whose notes an agent keeps.

// recordNotes returns an error that has the entry to add by hand.
func (p process) recordNotes(path string, key *authz.Key) error {
	if _, err := policyfile.RecordNotes(key).Save(path); err != nil {
		const byHand = "%w\nAdd this to the policy file, so that no other key gets the notes that the agent keeps:\n" +
			"notes:\n  - {agent: %s, key: %q, device: %q}"
		return fmt.Errorf(byHand, err, key.Agent, key.Name, key.Device.DeviceText())
	}
	const done = "Recorded in %s that the agent %s keeps the notes of %q. No other key can chat with it.\n"
	fmt.Fprintf(p.stderr, done, path, key.Agent, key.Name)
	return nil
}

// recordNotesAfterEdit looks at each person who had an agent to themselves before an edit, and has not after it.
// It reports whether it has changed the file.
//
// If the gateway cannot say whether the agent has notes, it is taken to have those of someone who has left. Someone
// who stays needs no record yet: an agent that can write notes runs for neither key, until doctor has looked.
func (p process) recordNotesAfterEdit(file string, before, after *authz.Policy) (changed bool) {
	for key := range before.Keys() {
		_, recorded := after.NotesOwner(key.Agent)
		sole := after.SolePerson(key.Agent)
		if recorded || before.SolePerson(key.Agent) != key || sole != nil && sole.Device == key.Device {
			continue
		}
		keeps, err := p.mayKeepNotes(file, key)
		now := after.KeyNamed(key.Name)
		hasLeft := now == nil || now.Agent != key.Agent || now.Sessions != authz.Private
		switch {
		case keeps, err != nil && hasLeft:
			changed = true
			if err := p.recordNotes(p.policyPath(file), key); err != nil {
				p.warn(err.Error())
			}
		case err != nil:
			const note = "note: until now %q had the agent %s to itself; if that can keep notes, it now runs for neither key, " +
				"and methodgate doctor says what to do\n"
			fmt.Fprintf(p.stderr, note, key.Name, key.Agent)
		}
	}
	return changed
}

func (p process) mayKeepNotes(file string, key *authz.Key) (bool, error) {
	loaded, err := load(withGatewaysToken(p.withFile(file)))
	if err != nil {
		return false, err
	}
	gateway, err := loaded.gateway()
	if err != nil {
		return false, err
	}
	defer gateway.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	return doctor.MayKeepNotes(ctx, gateway, key)
}

// examineForPatch first records the notes that a patch would let an agent keep, or would open to another key.
func (p process) examineForPatch(ctx context.Context, file string) (doctor.Report, error) {
	report, err := examine(ctx, p.withFile(file), false)
	if err != nil || len(report.Unrecorded) == 0 {
		return report, err
	}
	for _, key := range report.Unrecorded {
		err := p.recordNotes(p.policyPath(file), key)
		if err != nil && !report.Settings.After(report.Changes()).WritesNotes(key.Agent) {
			return doctor.Report{}, err
		}
		if err != nil { // the patch leaves the agent with tools that it cannot share
			p.warn(err.Error())
		}
	}
	return examine(ctx, p.withFile(file), false)
}
