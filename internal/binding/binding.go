// Package binding keeps a key to one agent. Two tables say which params name an
// agent or a session, and which events are whose; this is their interpreter.
// It has no state and does no I/O.
package binding

import (
	"bytes"
	_ "embed" // for the tables
	"encoding/hex"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unicode"

	"methodgate/internal/tsv"
)

// Release is the gateway release that the tables describe.
const Release = "2026.9.6"

// CompareRelease is negative for a gateway version that is older than the tables
// or unreadable, and positive for a newer one.
func CompareRelease(version string) int {
	if version == Release {
		return 0
	}
	return slices.Compare(releaseNumbers(version), releaseNumbers(Release))
}

var releaseSyntax = regexp.MustCompile(`^v?(\d{4})\.(\d{1,2})\.(\d{1,4})(-[a-z])?`)

func releaseNumbers(version string) []int {
	m := releaseSyntax.FindStringSubmatch(version)
	if m == nil {
		return nil
	}
	numbers := make([]int, 4)
	for i, digits := range m[1:4] {
		numbers[i], _ = strconv.Atoi(digits) // cannot fail
	}
	if m[4] != "" {
		numbers[3] = -1 // a beta comes before its release
	}
	return numbers
}

// An Agent is a binding: the agent's id, and the prefix of one key's run ids.
//
// Run ids are in one space for the whole gateway, and whoever names a run gets
// its reply. So a key's ids get a prefix on their way in, and lose it on the way out.
type Agent struct {
	ID        string
	head      string // of its session keys
	runPrefix []byte
}

// New binds a key, of which it takes what stays the same across a rotation.
func New(id string, key [32]byte) *Agent {
	return &Agent{ID: id, head: "agent:" + id + ":", runPrefix: []byte("mg" + hex.EncodeToString(key[:8]) + "-")}
}

// MainSession returns the key of the agent's session with the given name.
func (a *Agent) MainSession(name string) string { return a.head + name }

func (a *Agent) owns(sessionKey []byte) bool { return bytes.HasPrefix(sessionKey, []byte(a.head)) }

// Accepts reports whether a client's session key is the agent's, in the one
// spelling that the gateway cannot take for another's. A blank or malformed rest
// would send it to the default agent, and one lookup cuts off a first head.
func (a *Agent) Accepts(sessionKey string) bool {
	rest, ok := strings.CutPrefix(sessionKey, a.head)
	rest = strings.ToLower(strings.TrimFunc(rest, trimmedByJavaScript))
	return ok && rest != "" && rest[0] != ':' && !strings.HasPrefix(rest, "agent:")
}

func trimmedByJavaScript(r rune) bool { return r == '\ufeff' || unicode.IsSpace(r) }

// A Method is a row of the table of methods.
type Method struct {
	name   string
	params fields
	rows   [][]string // paths in its answer
}

// fields are those that an object may have, in the table's order.
type fields []field

type field struct {
	name           string
	check          check // empty if any value passes
	list, required bool
	inner          fields // for an object
}

type check string

const (
	checkAgent      check = "agent"
	checkSession    check = "session"
	checkNewSession check = "new-session"
	checkRun        check = "run"
	checkHeardRun   check = "heard-run"
	checkFalse      check = "false"
	checkDrop       check = "drop"
)

type audience string

const (
	always audience = "always"
	own    audience = "own"
)

var (
	//go:embed methods.tsv
	methodTable string
	//go:embed events.tsv
	eventTable string

	methods = sync.OnceValue(func() map[string]*Method {
		all := map[string]*Method{}
		for row := range tsv.Rows(methodTable) {
			m := &Method{name: row[0]}
			for spec := range strings.FieldsSeq(row[1] + " " + row[2]) {
				m.params.add(spec)
			}
			for path := range strings.FieldsSeq(row[3]) {
				m.rows = append(m.rows, strings.Split(strings.ReplaceAll(path, "[]", ".[]"), "."))
			}
			all[m.name] = m
		}
		return all
	})
	events = sync.OnceValue(func() map[string]audience {
		all := map[string]audience{}
		for row := range tsv.Rows(eventTable) {
			all[row[0]] = audience(row[1])
		}
		return all
	})
)

func (fs *fields) add(spec string) {
	if outer, rest, nested := strings.Cut(spec, "."); nested {
		if fs.index(outer) < 0 {
			*fs = append(*fs, field{name: outer})
		}
		(*fs)[fs.index(outer)].inner.add(rest)
		return
	}
	name, kind, _ := strings.Cut(spec, ":")
	kind, required := strings.CutSuffix(kind, "!")
	kind, list := strings.CutSuffix(kind, "[]")
	*fs = append(*fs, field{name: name, check: check(kind), list: list, required: required})
}

func (fs fields) index(name string) int {
	return slices.IndexFunc(fs, func(f field) bool { return f.name == name })
}

// Lookup returns the method's row, or nil if a bound key may not call it.
func Lookup(method []byte) *Method { return methods()[string(method)] }

// MayHear reports whether a bound key hears any event of that name.
func MayHear(event []byte) bool {
	a := events()[string(event)]
	return a == always || a == own
}

// Events lists all events of the gateway, sorted.
func Events() []string { return slices.Sorted(maps.Keys(events())) }
