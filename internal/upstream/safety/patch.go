package safety

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"methodgate/internal/rawjson"
)

// A Path leads to a value in the gateway's config. A name in it may have dots, as a model's does.
type Path []string

// At returns the path that is written with dots.
func At(dotted string) Path { return strings.Split(dotted, ".") }

// To returns a longer path. The rest is written with dots.
func (p Path) To(dotted string) Path { return slices.Concat(p, At(dotted)) }

// Child returns the path of one member, whatever its name.
func (p Path) Child(name string) Path { return slices.Concat(p, Path{name}) }

var plainName = regexp.MustCompile(`^[\w-]{1,64}$`)

// String quotes each name that is not plain, so that the result is safe on a terminal.
func (p Path) String() string {
	names := slices.Clone(p)
	for i, name := range names {
		if !plainName.MatchString(name) {
			names[i] = fmt.Sprintf("%.100q", name)
		}
	}
	return strings.Join(names, ".")
}

func (p Path) startsWith(head Path) bool {
	return len(p) >= len(head) && slices.Equal(p[:len(head)], head)
}

func valueAt(value rawjson.Value, path Path) rawjson.Value {
	for _, name := range path {
		value = value.Get(name)
	}
	return value
}

// A Change gives one setting a new value. A null removes it.
type Change struct {
	Path  Path
	Value rawjson.Value
}

// Set returns a change to a value that is written as JSON.
func Set(path Path, value string) Change { return Change{Path: path, Value: rawjson.Value(value)} }

// Describe returns changes as an instruction.
func Describe(changes []Change) string {
	var steps []string
	for _, change := range changes {
		if change.Value.IsNull() {
			steps = append(steps, "remove "+change.Path.String())
		} else {
			steps = append(steps, "set "+change.Path.String()+" to "+string(change.Value))
		}
	}
	return strings.Join(steps, ", and ")
}

// Patch merges changes into what `openclaw config patch` takes. It returns nil if there are none.
func Patch(changes []Change) json.RawMessage {
	if len(changes) == 0 {
		return nil
	}
	var patch rawjson.Value
	for _, change := range changes {
		patch = withValueAt(patch, change.Path, change.Value)
	}
	var indented bytes.Buffer
	_ = json.Indent(&indented, patch, "", "  ") // it is valid
	return indented.Bytes()
}

func withValueAt(object rawjson.Value, path Path, value rawjson.Value) rawjson.Value {
	if len(path) > 1 {
		value = withValueAt(object.Get(path[0]), path[1:], value)
	}
	return object.Object().With(path[0], value).Value()
}

// Inverse returns the changes that take some others back. source is the config as it was written before those.
func Inverse(source rawjson.Value, changes []Change) (back []Change) {
	for _, change := range changes {
		path := change.Path
		for len(path) > 1 && valueAt(source, path[:len(path)-1]) == nil {
			path = path[:len(path)-1]
		}
		old := valueAt(source, path)
		if old == nil {
			old = rawjson.Value("null")
		}
		back = append(back, Change{Path: path, Value: old})
	}
	return back
}

// ListsAt returns the paths of the lists that a config has at a path, or below it, with plain dots.
func ListsAt(source rawjson.Value, path Path) (lists []string) {
	value := valueAt(source, path)
	if value.IsArray() {
		return []string{strings.Join(path, ".")}
	}
	for _, member := range value.Object() {
		lists = append(lists, ListsAt(source, path.Child(string(member.Name)))...)
	}
	return lists
}

// AreMade reports whether a config, as it is written, has the values of some changes. A later change of a setting wins.
func AreMade(source rawjson.Value, changes []Change) bool {
	var wanted rawjson.Value
	for _, change := range changes {
		wanted = withValueAt(wanted, change.Path, change.Value)
	}
	return !slices.ContainsFunc(changes, func(change Change) bool {
		return compact(valueAt(source, change.Path)) != compact(valueAt(wanted, change.Path))
	})
}

func compact(value rawjson.Value) string {
	var text bytes.Buffer
	if json.Compact(&text, value) != nil { // it is missing
		return "null"
	}
	return text.String()
}

// ByFile groups changes by the file of the config that each belongs in, since the gateway refuses a patch
// that spans two files. Those that add an agent come last, when the roster is ready for it.
func (r Revision) ByFile(changes []Change) (groups [][]Change) {
	var owners []int
	for _, change := range changes {
		owner := r.includeOf(change.Path)
		if !slices.Contains(owners, owner) {
			owners = append(owners, owner)
			groups = append(groups, nil)
		}
		group := slices.Index(owners, owner)
		groups[group] = append(groups[group], change)
	}

	added := r.NewAgents(changes)
	var first, last [][]Change
	for _, group := range groups {
		switch {
		case AreMade(r.Config, group): // the gateway refuses a patch that leaves an included file as it is
		case slices.ContainsFunc(group, func(change Change) bool { return change.IsWithin(added) }):
			last = append(last, group)
		default:
			first = append(first, group)
		}
	}
	return append(first, last...)
}

// includeOf returns the index of the innermost include that holds a path, or -1 for the main file.
func (r Revision) includeOf(path Path) int {
	found := -1
	for i, include := range r.Includes {
		if path.startsWith(include) && (found < 0 || len(include) > len(r.Includes[found])) {
			found = i
		}
	}
	return found
}
