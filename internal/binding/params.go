package binding

import (
	"slices"
	"strings"

	"methodgate/internal/rawjson"
)

const (
	maxFields      = 64       // in an object; no row has as many
	maxTargetBytes = 64 << 10 // in a checked field, as written
)

// A Refusal names the field that a bound key may not send as it did. It holds
// no value, and no name that a client made up is longer than 64 bytes.
type Refusal struct{ Field, Problem string }

func (r *Refusal) Error() string { return r.Field + " " + r.Problem }

// Params checks a request's params, which may be absent, and returns those to
// send. They are written anew, each field once and each target as it was judged,
// so the gateway cannot read them in another way. heard reports whether the
// gateway chose a run id, and told this connection of it.
func (a *Agent) Params(m *Method, params rawjson.Value, heard func(runID string) bool) (rawjson.Object, *Refusal) {
	return checker{a, heard}.object("params", m.params, params)
}

type checker struct {
	*Agent
	heard func(string) bool
}

func (c checker) object(path string, allowed fields, v rawjson.Value) (rawjson.Object, *Refusal) {
	given := v.ObjectUpTo(maxFields)
	if given == nil && v != nil {
		return nil, &Refusal{path, "must be an object with only the method's fields"}
	}
	values := make([]rawjson.Value, len(allowed))
	for _, m := range given {
		switch i := allowed.index(string(m.Name)); {
		case i < 0:
			return nil, &Refusal{path + "." + strings.ToValidUTF8(string(m.Name[:min(len(m.Name), 64)]), ""), "is not allowed for a key that is bound to an agent"}
		case values[i] != nil:
			return nil, &Refusal{path + "." + allowed[i].name, "is given twice"}
		default:
			values[i] = m.Value
		}
	}
	out := make(rawjson.Object, 0, len(given)+1)
	for i, f := range allowed {
		value, refusal := c.field(path, f, values[i])
		if refusal != nil {
			return nil, refusal
		}
		if value != nil {
			out = append(out, rawjson.Member{Name: []byte(f.name), Value: value})
		}
	}
	return out, nil
}

// field returns the value to send for v, or nil for none.
func (c checker) field(path string, f field, v rawjson.Value) (rawjson.Value, *Refusal) {
	problem := ""
	switch {
	case f.inner != nil:
		inner, refusal := c.object(path+"."+f.name, f.inner, v)
		if refusal != nil || v == nil && len(inner) == 0 {
			return nil, refusal
		}
		return inner.Value(), nil
	case f.check == "":
	case v == nil && f.check == checkAgent:
		v = rawjson.String(c.ID)
	case v == nil && f.required:
		problem = "is required for a key that is bound to an agent"
	case v == nil:
	case len(v) > maxTargetBytes && f.check != checkDrop:
		problem = "is too long"
	case !f.list:
		v, problem = c.target(f.check, v)
	case !v.IsArray():
		problem = "must be a list"
	default:
		items := slices.Collect(v.Items())
		for i := 0; i < len(items) && problem == ""; i++ {
			items[i], problem = c.target(f.check, items[i])
		}
		v = rawjson.Array(items)
	}
	if problem != "" {
		return nil, &Refusal{path + "." + f.name, problem}
	}
	return v, nil
}

func (c checker) target(kind check, v rawjson.Value) (_ rawjson.Value, problem string) {
	text := v.Text() // empty for any other type
	switch kind {
	case checkFalse:
		if string(v) != "false" {
			return nil, "must be false for a key that is bound to an agent"
		}
		return v, ""
	case checkAgent:
		if text != c.ID {
			return nil, "must be this key's agent, " + c.ID
		}
	case checkRun, checkHeardRun:
		if text == "" {
			return nil, "must be a string that is not empty"
		}
		if kind == checkRun || !c.heard(text) {
			text = string(c.runPrefix) + text
		}
	case checkDrop:
		return nil, ""
	case checkSession, checkNewSession:
		if kind == checkNewSession && !strings.Contains(text, ":") {
			text = c.head + text
		}
		if !c.Accepts(text) {
			return nil, "must be a session of this key's agent: " + c.head + "NAME"
		}
	default:
		return nil, "has a check that the table misspells"
	}
	return rawjson.String(text), ""
}
