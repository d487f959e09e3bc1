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
	Answer []Edit // in the order in which they apply

	Common     bool     // it reads what all of an agent's people share
	Files      bool     // that is the workspace, which is the agent's one person's to read
	SharedOnly bool     // no other person may call it
	Questions  bool     // it is about the agent's questions to a person
	Jobs       bool     // it is about a person's scheduled jobs
	Runs       bool     // it may run the model
	RunsWith   []string // if set, it does so only with one of these fields

	traits map[Trait][]string // with what follows the colon
}

// A Trait is something special about a method. The head of methods.tsv explains each.
type Trait string

// The traits.
const (
	Calls      Trait = "calls"
	Attachment Trait = "attachment"
	Question   Trait = "question"
	Chat       Trait = "chat"
	Direct     Trait = "direct"
	Creates    Trait = "creates"
	Deletes    Trait = "deletes"
	Stops      Trait = "stops"
	Resolves   Trait = "resolves"
	Subscribes Trait = "subscribes"
	Waits      Trait = "waits"
)

// Has reports whether the method has a trait. It may be called on nil.
func (m *Method) Has(trait Trait) bool {
	if m == nil {
		return false
	}
	_, has := m.traits[trait]
	return has
}

// Fields returns those that a trait is about.
func (m *Method) Fields(trait Trait) []string { return m.traits[trait] }

// Edits reports whether the method's answer gets an edit of that kind.
func (m *Method) Edits(kind EditKind) bool {
	return slices.ContainsFunc(m.Answer, func(edit Edit) bool { return edit.Kind == kind })
}

// An Edit is one thing to do with an answer. The head of methods.tsv explains each kind.
type Edit struct {
	Kind  EditKind
	Path  Path
	Names []string // the members that OnlyEdit keeps
}

// An EditKind is what stands before the colon.
type EditKind string

// The kinds of edit.
const (
	RowEdit       EditKind = ""
	HitsEdit      EditKind = "hits"
	PageEdit      EditKind = "page"
	FoundEdit     EditKind = "found"
	OnlyEdit      EditKind = "only"
	ModelsEdit    EditKind = "models"
	DefaultEdit   EditKind = "default"
	AgentsEdit    EditKind = "agents"
	FilesEdit     EditKind = "files"
	QuestionsEdit EditKind = "questions"
)

// A Path leads into a JSON value: a name into an object, and [Each] into a list.
type Path []string

// Each stands for every item of a list.
const Each = "[]"

// Fields are those that an object may have, in the table's order.
type Fields []Field

// A Field is one member of a method's params.
type Field struct {
	Name     string
	Check    Check    // empty if any value passes
	Among    []string // the values that OneOf takes
	List     bool     // the check is for each item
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
	New      Check = "new"
	Label    Check = "label"
	Search   Check = "search"
	Run      Check = "run"
	KnownRun Check = "known-run"
	Model    Check = "model"
	OneOf    Check = "one-of"
	File     Check = "path"
	False    Check = "false"
	Drop     Check = "drop"
)

// An Event is a row of events.tsv.
type Event struct {
	Audience Audience
	Source   Source
}

// A Source says from which connection to the gateway a person gets an event.
type Source string

// The sources. The head of events.tsv explains each.
const (
	OwnConnection Source = ""
	Feed          Source = "feed"
	Subscription  Source = "subscription"
)

// An Audience says which bound keys receive an event.
type Audience string

// The audiences. An event with no row has none.
const (
	Always   Audience = "always"
	Own      Audience = "own"
	Asked    Audience = "asked"
	Told     Audience = "told"
	JobOwner Audience = "job"
	Never    Audience = "never"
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
		method := &Method{Name: row[0], traits: map[Trait][]string{}}
		for spec := range strings.FieldsSeq(row[1] + " " + row[2]) {
			method.Params.add(spec)
		}
		for spec := range strings.FieldsSeq(row[3]) {
			method.Answer = append(method.Answer, readEdit(spec))
		}
		forPeople, with, conditional := strings.Cut(row[4], ":")
		method.Files = forPeople == "files"
		method.Questions = forPeople == "questions"
		method.Jobs = forPeople == "jobs"
		method.Common = forPeople == "common" || method.Files
		method.SharedOnly = forPeople == "shared" || method.Common
		method.Runs = forPeople == "runs"
		if conditional {
			method.RunsWith = strings.Split(with, ",")
		}
		for spec := range strings.FieldsSeq(row[5]) {
			trait, fields, _ := strings.Cut(spec, ":")
			method.traits[Trait(trait)] = strings.Fields(strings.ReplaceAll(fields, ",", " "))
		}
		all[method.Name] = method
	}
	return all
}

func readEdit(spec string) Edit {
	var edit Edit
	if kind, rest, found := strings.Cut(spec, ":"); found {
		edit.Kind = EditKind(kind)
		spec = rest
	}
	if edit.Kind == OnlyEdit {
		edit.Names = strings.Split(spec, ",")
		return edit
	}
	if spec != "" {
		edit.Path = strings.Split(strings.ReplaceAll(spec, Each, "."+Each), ".")
	}
	return edit
}

func readEvents() map[string]Event {
	all := map[string]Event{}
	for row := range tsv.Rows(eventTable) {
		all[row[0]] = Event{Audience: Audience(row[1]), Source: Source(row[2])}
	}
	return all
}

// add reads one field as the table writes it.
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
	check, among, _ := strings.Cut(strings.TrimSuffix(check, ")"), "(")
	field := Field{Name: name, Check: Check(check), List: list, Required: required, Default: fallback}
	if among != "" {
		field.Among = strings.Split(among, ",")
	}
	*f = append(*f, field)
}

// Index returns the position of the named field, or -1.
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

// AudienceOf returns which bound keys receive the named event.
func AudienceOf(event []byte) Audience { return events()[string(event)].Audience }

// SourceOf returns from where a person gets the named event.
func SourceOf(event []byte) Source { return events()[string(event)].Source }

// Events lists all events of the gateway, sorted.
func Events() []string { return slices.Sorted(maps.Keys(events())) }
