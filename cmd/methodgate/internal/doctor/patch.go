package doctor

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"

	"methodgate/internal/rawjson"
)

// A setting is one value in the gateway's config. A null removes it.
type setting struct {
	path  string // with dots
	value rawjson.Value
}

func set(path, value string) setting { return setting{path: path, value: rawjson.Value(value)} }

// ask adds a finding whose fix is settings of the gateway's.
func (e *exam) ask(check string, status Status, detail string, settings ...setting) {
	var steps []string
	for _, wanted := range settings {
		if wanted.value.IsNull() {
			steps = append(steps, "remove "+wanted.path)
		} else {
			steps = append(steps, "set "+wanted.path+" to "+string(wanted.value))
		}
	}
	finding := Finding{Check: check, Status: status, Detail: detail, Fix: strings.Join(steps, ", and "), settings: settings}
	e.findings = append(e.findings, finding)
}

// setting returns the gateway's value at a path with dots, or nil.
func (e *exam) setting(path string) rawjson.Value {
	value := e.config
	for name := range strings.SplitSeq(path, ".") {
		value = value.Get(name)
	}
	return value
}

func (e *exam) isOff(path string) bool { return string(e.setting(path)) == "false" }

// turnOff asks for a switch that is on, or is by default, to be turned off.
func (e *exam) turnOff(check, path, problem string) {
	if !e.isOff(path) {
		e.ask(check, Fail, problem, set(path, "false"))
	}
}

// Patch gathers the gateway settings that findings ask for, as `openclaw config patch`
// takes them. It returns nil if there are none.
func Patch(findings []Finding) json.RawMessage {
	var patch rawjson.Value
	for _, finding := range findings {
		for _, wanted := range finding.settings {
			patch = withValueAt(patch, wanted.path, wanted.value)
		}
	}
	if patch == nil {
		return nil
	}
	var indented bytes.Buffer
	_ = json.Indent(&indented, patch, "", "  ") // it is valid
	return indented.Bytes()
}

// Consequences says what each setting in the patch changes for the gateway's other agents.
func Consequences(findings []Finding) (lines []string) {
	effects := map[string]string{
		"commands":                      "slash commands that change settings work only for admins and for the senders that are listed",
		"agents.defaults.skipBootstrap": "no new workspace gets the first-run set-up, or its starter files",
		flushSwitch:                     "no agent writes notes before it compacts a conversation",
		dreamingSwitch:                  "no agent dreams at night",
		"skills.workshop":               "no agent reviews its skills on its own",
		"tools.media.image":             "no model describes pictures for one that reads only text",
		"tools.agentToAgent":            "no agent reads another's sessions, or writes to them",
		"hooks.internal":                "that hook, or folder of hooks, is off for all agents",
		"session.notifyOnCreate":        "no agent's main session is told of new sessions",
		"session.scope":                 "each agent has a main session of its own",
		"gateway.bind":                  "clients on other hosts reach the gateway only through methodgate, after its restart",
	}
	for _, finding := range findings {
		for _, wanted := range finding.settings {
			for path, effect := range effects {
				if strings.HasPrefix(wanted.path, path) {
					lines = append(lines, wanted.path+": "+effect)
				}
			}
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}

// Patched reports whether the patch has the finding's fix, or another finding is there to say that it has not.
func (f Finding) Patched() bool { return len(f.settings) > 0 || f.repeats }

func withValueAt(object rawjson.Value, path string, value rawjson.Value) rawjson.Value {
	name, rest, deeper := strings.Cut(path, ".")
	if deeper {
		value = withValueAt(object.Get(name), rest, value)
	} else if members := value.Object(); members != nil { // which joins those that are there
		joined := object.Get(name).Object()
		for _, member := range members {
			joined = joined.With(string(member.Name), member.Value)
		}
		value = joined.Value()
	}
	return object.Object().With(name, value).Value()
}
