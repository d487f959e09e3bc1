package policyfile

import (
	_ "embed" // for the table
	"fmt"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/confine/targets"
	"methodgate/internal/tsv"
)

//go:embed presets.tsv
var presetTable string

// A Preset is a row of presets.tsv.
type Preset struct {
	Name, Purpose string

	role                  string
	scopes, allow, events []string
}

// Presets lists them.
func Presets() []Preset {
	var all []Preset
	for row := range tsv.Rows(presetTable) {
		all = append(all, Preset{
			Name:    row[0],
			Purpose: row[1],
			role:    row[2],
			scopes:  strings.Fields(row[3]),
			allow:   strings.Fields(row[4]),
			events:  strings.Fields(row[5]),
		})
	}
	return all
}

// WithPreset returns the named preset's fields, with e's added to them. A warning says
// where an addition adds nothing.
func (e Entry) WithPreset(name string) (_ Entry, warning string, err error) {
	var names []string
	for _, preset := range Presets() {
		if preset.Name == name {
			e, warning = preset.extend(e)
			return e, warning, nil
		}
		names = append(names, preset.Name)
	}
	return e, "", fmt.Errorf("--for: unknown preset: use one of %s", strings.Join(names, ", "))
}

func (p Preset) extend(e Entry) (_ Entry, warning string) {
	if p.role != "" && !e.Has("role") {
		e = e.With(Text("role", p.role))
	}
	if len(p.scopes) > 0 {
		e = e.With(List("scopes", union(p.scopes, e.list("scopes"))))
	}
	unlocked := slices.DeleteFunc(e.list("unlock"), authz.IsExemption)
	if len(p.allow) == 0 && !e.Has("allow") && !e.Has("events") {
		return e, ""
	}
	if len(p.allow) == 0 {
		e = e.With(List("allow", union([]string{"*"}, e.list("allow"), unlocked)))
		e = e.With(List("events", union([]string{"*"}, e.list("events"))))
		return e, "the " + p.Name + " preset has all methods and events of its role and scopes, " +
			"so --allow and --events do not narrow it: use --deny, or leave out --for"
	}
	// From here on the preset is a limit, and its lists are written even if they are empty.
	allow := p.allow
	events := p.events
	if e.Has("agent") {
		outside := func(method string) bool { return targets.Lookup([]byte(method)) == nil && method != authz.WhoAmI }
		allow = slices.DeleteFunc(allow, outside)
		if len(events) > 0 { // a bound key receives these of its own agent only
			events = append(events, "chat.*", "gateway.suspension", "progressCard.changed", "session.*", "sessions.changed")
		}
	}
	isPersonal := e.Has("sign_in") || slices.Contains([]string{"private", "per-user"}, e.Text("sessions"))
	if isPersonal && len(events) > 0 {
		allow = append(allow, "question.get", "question.list", "question.resolve")
		events = append(events, "question.*")
	}
	if e.Has("jobs") && len(events) > 0 {
		allow = append(allow, "cron.add", "cron.get", "cron.list", "cron.remove", "cron.run", "cron.runs", "cron.status", "cron.update")
		events = append(events, "cron")
	}
	e = e.With(List("allow", union(allow, e.list("allow"), unlocked)))
	return e.With(List("events", union(events, e.list("events")))), ""
}

func union(lists ...[]string) []string {
	var all []string
	for _, item := range slices.Concat(lists...) {
		if !slices.Contains(all, item) {
			all = append(all, item)
		}
	}
	return all
}
