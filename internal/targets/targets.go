// Package targets holds two tables about the gateway: which params of a method
// name an agent, a session or a run, and whose each event is. It only reads them.
// Package confine acts on them.
package targets

import (
	_ "embed" // for the tables
	"maps"
	"slices"
	"strings"
	"sync"

	"methodgate/internal/tsv"
)

// A Method is a row of methods.tsv. It must not be changed.
type Method struct {
	Name   string
	Params Fields
	Rows   []Path   // where its answer has session rows
	Only   []string // if set, the members of its answer that are kept
}

// A Path leads into a JSON value: a name into an object, and [Each] into a list.
type Path []string

// Each stands for every item of a list.
const Each = "[]"

// Fields are those that an object may have, in the table's order.
type Fields []Field

// A Field is one member of a method's params.
type Field struct {
	Name     string
	Check    Check // empty if any value passes
	List     bool  // the check is for each item
	Required bool
	Default  string // supplied if the field is missing
	Inner    Fields // for an object
}

// A Check is what a field's value must be. The head of methods.tsv explains each.
type Check string

// The checks.
const (
	Agent    Check = "agent"
	Session  Check = "session"
	Narrow   Check = "narrow"
	Run      Check = "run"
	HeardRun Check = "heard-run"
	False    Check = "false"
	Drop     Check = "drop"
)

// An Audience says which bound keys hear an event.
type Audience string

// The audiences. An event with no row has none.
const (
	Always Audience = "always"
	Own    Audience = "own"
	Never  Audience = "never"
)

var (
	//go:embed methods.tsv
	methodTable string
	//go:embed events.tsv
	eventTable string

	methods = sync.OnceValue(readMethods)
	events  = sync.OnceValue(readEvents)
)

func readMethods() map[string]*Method {
	all := map[string]*Method{}
	for row := range tsv.Rows(methodTable) {
		method := &Method{Name: row[0]}
		for spec := range strings.FieldsSeq(row[1] + " " + row[2]) {
			method.Params.add(spec)
		}
		for path := range strings.FieldsSeq(row[3]) {
			if names, ok := strings.CutPrefix(path, "only:"); ok {
				method.Only = strings.Split(names, ",")
				continue
			}
			path = strings.ReplaceAll(path, Each, "."+Each)
			method.Rows = append(method.Rows, strings.Split(path, "."))
		}
		all[method.Name] = method
	}
	return all
}

func readEvents() map[string]Audience {
	all := map[string]Audience{}
	for row := range tsv.Rows(eventTable) {
		all[row[0]] = Audience(row[1])
	}
	return all
}

// add reads one field as the table spells it.
func (f *Fields) add(spec string) {
	if outer, rest, nested := strings.Cut(spec, "."); nested {
		if f.Index(outer) < 0 {
			*f = append(*f, Field{Name: outer})
		}
		(*f)[f.Index(outer)].Inner.add(rest)
		return
	}
	name, check, _ := strings.Cut(spec, ":")
	check, fallback, _ := strings.Cut(check, "=")
	check, required := strings.CutSuffix(check, "!")
	check, list := strings.CutSuffix(check, Each)
	*f = append(*f, Field{Name: name, Check: Check(check), List: list, Required: required, Default: fallback})
}

// Index returns the place of the named field, or -1.
func (f Fields) Index(name string) int {
	for i := range f {
		if f[i].Name == name {
			return i
		}
	}
	return -1
}

// Lookup returns the method's row, or nil if a bound key may not call it.
func Lookup(method []byte) *Method { return methods()[string(method)] }

// Methods lists the methods that have a row, sorted.
func Methods() []string { return slices.Sorted(maps.Keys(methods())) }

// AudienceOf returns which bound keys hear the named event.
func AudienceOf(event []byte) Audience { return events()[string(event)] }

// MayHear reports whether a bound key hears any event of that name.
func MayHear(event []byte) bool {
	audience := AudienceOf(event)
	return audience == Always || audience == Own
}

// Events lists all events of the gateway, sorted.
func Events() []string { return slices.Sorted(maps.Keys(events())) }
