package policyfile

import (
	"cmp"
	_ "embed" // for the table
	"fmt"
	"slices"
	"strings"

	"methodgate/internal/targets"
	"methodgate/internal/tsv"
)

//go:embed presets.tsv
var presetTable string

// DescribePresets returns a line for each preset.
func DescribePresets() (text string) {
	for row := range tsv.Rows(presetTable) {
		text += fmt.Sprintf("  %-11s %s\n", row[0], row[1])
	}
	return text
}

// WithPreset returns the preset's fields, with e's added to them. A warning says
// where an addition adds nothing.
func (e Entry) WithPreset(name string) (_ Entry, warning string, err error) {
	var names []string
	for row := range tsv.Rows(presetTable) {
		names = append(names, row[0])
		if row[0] != name {
			continue
		}
		allow := strings.Fields(row[4])
		events := strings.Fields(row[5])
		switch {
		case len(allow) > 0 && e.Agent != "": // the binding has its own table of both
			allow = slices.DeleteFunc(allow, func(method string) bool { return targets.Lookup([]byte(method)) == nil })
			events = events[:0:0]
			if e.Events != nil {
				events = strings.Fields(row[5])
			}
		case len(allow) == 0 && (e.Allow != nil || e.Events != nil):
			allow = []string{"*"}
			events = []string{"*"}
			warning = "the " + name + " preset has all methods and events of its role and scopes, so --allow and --events do not narrow it: use --deny, or leave out --for"
		}
		if len(allow) > 0 && e.Unlock != nil {
			allow = append(allow, *e.Unlock...)
		}
		e.Role = cmp.Or(e.Role, row[2])
		e.Scopes = union(strings.Fields(row[3]), e.Scopes)
		e.Allow = union(allow, e.Allow)
		e.Events = union(events, e.Events)
		return e, warning, nil
	}
	return e, "", fmt.Errorf("--for: unknown preset: use one of %s", strings.Join(names, ", "))
}

func union(preset []string, added *[]string) *[]string {
	if len(preset) == 0 {
		return added
	}
	for _, item := range *cmp.Or(added, new([]string)) {
		if !slices.Contains(preset, item) {
			preset = append(preset, item)
		}
	}
	return &preset
}
