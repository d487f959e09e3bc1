package doctor

import (
	"encoding/json"
	"slices"

	"methodgate/internal/rawjson"
	"methodgate/internal/upstream/safety"
)

// ask adds a finding, with the changes of the gateway's settings that fix it.
func (e *exam) ask(check string, status Status, detail string, changes ...safety.Change) {
	e.findings = append(e.findings, Finding{Check: check, Status: status, Detail: detail, Fix: safety.Describe(changes), Changes: changes})
}

func set(path string, value rawjson.Value) safety.Change {
	return safety.Change{Path: safety.At(path), Value: value}
}

// Changes returns the changes of the gateway's settings that the findings ask for.
func (r Report) Changes() (changes []safety.Change) {
	for _, finding := range r.Findings {
		changes = append(changes, finding.Changes...)
	}
	return changes
}

// Patches returns those changes for openclaw config patch, as one patch for each file of the gateway's config that they touch.
func (r Report) Patches() (patches []json.RawMessage) {
	changes := r.Changes()
	if r.Settings.IncludesAgents() { // otherwise that command sees to the roster
		changes = append(r.Settings.Roster(changes), changes...)
	}
	for _, group := range r.Settings.ByFile(changes) {
		patches = append(patches, safety.Patch(group))
	}
	return patches
}

// Unfixable returns the findings that no change of the settings puts right, and those that may hide a change.
func (r Report) Unfixable() []Finding {
	return slices.DeleteFunc(slices.Clone(r.Findings), func(finding Finding) bool {
		return !finding.HidesChanges && (finding.Status != Fail || len(finding.Changes) > 0)
	})
}
