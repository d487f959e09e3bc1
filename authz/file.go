package authz

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"methodgate/internal/plaintext"

	"go.yaml.in/yaml/v3"
)

const (
	maxKeys       = 10_000  // a reload of that many, each with a preset's lists, fits in 256 MiB
	maxUserRules  = 50_000  // of all keys together; reading that many takes about 120 MiB
	maxFileValues = 1 << 20 // aliases can make a small file very large
)

// A File is a parsed policy file.
type File struct {
	methods []methodEntry
	deny    []entry
	allow   allowList // with no list, if the file has none
	tests   []writtenTest
	keys    []*Key
	byHash  map[Hash]*Key
	byName  map[string]*Key
	byAgent map[string][]*Key
	people  map[string]bool // the agents that have a personal key
	signIns []*Key          // those with sign_in

	exemptions []Exemption           // for all keys
	notes      map[string]NotesOwner // by agent
}

type methodEntry struct {
	entry
	scope Scopes
}

// A FileError says what is wrong with a policy file.
type FileError struct {
	Name    string
	Line    int
	Problem string // it ends with a hint
}

func (e *FileError) Error() string { return fmt.Sprintf("%s:%d: %s", e.Name, e.Line, e.Problem) }

// ParseFile reads a policy file, YAML or JSON, in UTF-8 or UTF-16. Its error is a [*FileError].
func ParseFile(name string, data []byte) (*File, error) {
	file, err := parseFile(name, data)
	if err == nil {
		return file, nil
	}
	if line := codeFence(data); line > 0 {
		return nil, &FileError{name, line, "this line is Markdown's fence round a block of code: remove it, and its twin"}
	}
	// To YAML such a comment is a value, and the error would be about that.
	if line := slashComment(data); line > 0 {
		return nil, &FileError{name, line, "neither JSON nor YAML has comments that start with a slash: remove this one"}
	}
	return nil, err
}

// codeFence returns the first line that starts or ends a block of code in Markdown, or 0.
func codeFence(data []byte) int {
	lines := strings.Split(plaintext.Normalize(plaintext.Decode(data)), "\n")
	return 1 + slices.IndexFunc(lines, func(line string) bool {
		line = strings.TrimSpace(line)
		return strings.HasPrefix(line, "```") || strings.HasPrefix(line, "~~~")
	})
}

// slashComment returns the first line of a JSON text that has a // or /* comment, or 0.
func slashComment(data []byte) int {
	text := plaintext.Normalize(plaintext.Decode(data))
	if start := strings.TrimSpace(text); !strings.HasPrefix(start, "{") && !strings.HasPrefix(start, "/") {
		return 0
	}
	for _, match := range lexeme.FindAllStringSubmatchIndex(text, -1) {
		if comment := match[2]; comment >= 0 && text[comment] == '/' {
			return 1 + strings.Count(text[:comment], "\n")
		}
	}
	return 0
}

func parseFile(name string, data []byte) (*File, error) {
	root, line, err := parseYAML(data)
	if err != nil {
		return nil, &FileError{name, line, err.Error()}
	}
	reader := &fileReader{name: name, lists: map[string]*list{}}
	file := &File{}
	file.removeKeys()
	reader.fields(root, "the file", func(field string, at, value *yaml.Node) {
		switch field {
		case "methods":
			reader.fields(value, field, func(_ string, at, scope *yaml.Node) {
				file.methods = append(file.methods,
					methodEntry{entry: reader.entry(at, field), scope: scalar(reader, scope, ParseScope)})
			})
		case "deny":
			file.deny = reader.list(value, field).entries
		case "allow":
			file.allow = allowList{list: reader.list(value, field), origin: reader.origin(at, field)}
		case "tests":
			for _, item := range reader.items(value, field) {
				file.tests = append(file.tests, reader.test(item))
			}
		case "unlock":
			file.exemptions = reader.exemptions(value)
		case "notes":
			file.notes = reader.notes(value)
		case "keys":
			reader.keys(value, file)
		default:
			reader.fail(at, "unknown field "+quote(field)+": use methods, allow, deny, unlock, keys, notes or tests")
		}
	})
	if reader.err != nil {
		return nil, reader.err
	}
	file.markKeysBesidePeople()
	file.markKeysAtOthersNotes()
	return file, nil
}

var yamlError = regexp.MustCompile(`^yaml: (?:line (\d+): )?([^']*)`) // stops short of any quoted text

// parseYAML returns the file's one document, or an error and its line.
func parseYAML(data []byte) (root *yaml.Node, line int, err error) {
	text, err := plaintext.Clean(data)
	if err != nil {
		return nil, 1, err
	}
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, 1, errors.New("the file is empty: write {} for a policy with no rules")
		case errors.Is(err, io.EOF):
			return root, 0, nil
		case err != nil:
			line, err = explainSyntax(text, err)
			return nil, line, err
		case isNull(doc.Content[0]):
		case root != nil:
			return nil, doc.Line, errors.New("a second document: merge it into the first")
		default:
			root = doc.Content[0]
		}
	}
}

var indentingTab = regexp.MustCompile(`(?m)^[ -]*\t`)

// explainSyntax turns an error of the YAML parser into a line and a hint.
func explainSyntax(text string, parserErr error) (line int, err error) {
	// Inside brackets a tab may indent, and there the text before it does not parse alone.
	if tab := indentingTab.FindStringIndex(text); tab != nil && yaml.Unmarshal([]byte(text[:tab[0]]), new(yaml.Node)) == nil {
		return 1 + strings.Count(text[:tab[0]], "\n"), errors.New("this line is indented with a tab, which YAML forbids: use spaces")
	}
	problem := "unreadable YAML"
	if m := yamlError.FindStringSubmatch(parserErr.Error()); m != nil {
		line, _ = strconv.Atoi(m[1]) // some errors have no line
		problem = strings.TrimSpace(m[2])
	}
	return max(line, 1), errors.New(problem + ": check the brackets and the indentation, and quote a pattern that starts with *")
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// A fileReader walks the YAML tree and keeps the first error.
type fileReader struct {
	name   string
	values int
	rules  int              // for users, of all keys so far
	lists  map[string]*list // see sharedList
	err    error
}

func (r *fileReader) fail(at *yaml.Node, problem string) {
	if r.err == nil {
		r.err = &FileError{r.name, at.Line, problem}
	}
}

func (r *fileReader) origin(at *yaml.Node, what string) string {
	return fmt.Sprintf("%s (%s:%d)", what, path.Base(r.name), at.Line)
}

// open follows an alias and returns node if it is of the wanted kind. It returns
// an empty node for a null, or after an error.
func (r *fileReader) open(node *yaml.Node, kind yaml.Kind, problem string) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		node = node.Alias
	}
	r.values++
	switch {
	case r.values > maxFileValues:
		r.fail(node, "too many values: use fewer aliases")
	case isNull(node):
	case node.Kind != kind || node.Style&yaml.TaggedStyle != 0:
		r.fail(node, problem)
	case r.err == nil:
		return node
	}
	return &yaml.Node{}
}

// text reads a value that has a syntax of its own, such as a method or a rate. Spaces round it and invisible marks mean nothing.
func (r *fileReader) text(n *yaml.Node) string {
	return strings.TrimSpace(plaintext.Normalize(r.open(n, yaml.ScalarNode, "expected one plain value here").Value))
}

// freeText reads a value that may be any text, such as a user's name. In quotes it is taken exactly as it is.
func (r *fileReader) freeText(n *yaml.Node) string {
	text := r.text(n)
	if node := cmp.Or(n.Alias, n); node.Style&(yaml.SingleQuotedStyle|yaml.DoubleQuotedStyle) != 0 {
		return node.Value
	}
	return text
}

func (r *fileReader) items(n *yaml.Node, what string) []*yaml.Node {
	return r.open(n, yaml.SequenceNode, what+" must be a list: write [a, b], or one item a line after a dash").Content
}

// names is items for a list of names, where one name alone is a list of one.
func (r *fileReader) names(n *yaml.Node, what string) []*yaml.Node {
	if single := cmp.Or(n.Alias, n); single.Kind == yaml.ScalarNode && !isNull(single) {
		return []*yaml.Node{n}
	}
	return r.items(n, what)
}

func (r *fileReader) fields(n *yaml.Node, what string, visit func(field string, at, value *yaml.Node)) {
	seen := map[string]int{}
	for pair := range slices.Chunk(r.open(n, yaml.MappingNode, what+" must be a mapping: write name: value, one a line").Content, 2) {
		field := r.text(pair[0])
		if first, ok := seen[field]; ok {
			r.fail(pair[0], fmt.Sprintf("%s is already set on line %d: keep one", quote(field), first))
		}
		seen[field] = pair[0].Line
		visit(field, pair[0], pair[1])
	}
}

func scalar[T any](r *fileReader, n *yaml.Node, parse func(string) (T, error)) T {
	v, err := parse(r.text(n))
	r.check(n, err)
	return v
}

func (r *fileReader) check(n *yaml.Node, err error) {
	if err != nil {
		r.fail(n, err.Error())
	}
}

func (r *fileReader) entry(n *yaml.Node, what string) entry {
	p := scalar(r, n, ParsePattern)
	return entry{pattern: p, origin: r.origin(n, what+" "+p.text)}
}

func (r *fileReader) list(n *yaml.Node, what string) *list {
	l := &list{}
	for _, item := range r.names(n, what) {
		l.add(r.entry(item, what))
	}
	return l
}

// sharedList is list, but keys that have the same patterns share one table, which is half
// of a preset key's memory. It is for lists of which a verdict names no line.
func (r *fileReader) sharedList(n *yaml.Node, what string) *list {
	read := r.list(n, what)
	var patterns strings.Builder
	for _, listed := range read.entries {
		patterns.WriteString(listed.pattern.text + " ")
	}
	name := what + " " + patterns.String()
	if first := r.lists[name]; first != nil {
		read.origins = first.origins
	} else {
		r.lists[name] = read
	}
	return read
}

func (r *fileReader) keys(n *yaml.Node, file *File) {
	devices := map[Hash]*Key{}
	items := r.items(n, "keys")
	if len(items) > maxKeys {
		r.fail(items[maxKeys], fmt.Sprintf("too many keys: a policy holds at most %d, and this one has %d", maxKeys, len(items)))
		return
	}
	for i, item := range items {
		items[i] = nil // the tree is larger than the keys, and a reload has the old ones too
		key := r.key(item)
		if file.byName[key.Name] != nil {
			r.fail(item, "two keys are named "+quote(key.Name)+": give each its own name")
		}
		if twin := file.byHash[key.Hash]; twin != nil {
			r.fail(item, "this key has the hash of "+quote(twin.Name)+": make a new one with `methodgate key new`")
		}
		if twin := devices[key.Device]; twin != nil {
			r.fail(item, "this key has the device of "+quote(twin.Name)+": remove device from the entry that is a copy")
		}
		devices[key.Device] = key
		file.add(key)
	}
}

func (f *File) removeKeys() {
	f.keys = nil
	f.signIns = nil
	f.byHash = map[Hash]*Key{}
	f.byName = map[string]*Key{}
	f.byAgent = map[string][]*Key{}
	f.people = map[string]bool{}
}

func (f *File) add(k *Key) {
	if k.Personal() {
		f.people[k.Agent] = true
	}
	if k.SignIn != nil {
		f.signIns = append(f.signIns, k)
	}
	if k.Agent != "" {
		f.byAgent[k.Agent] = append(f.byAgent[k.Agent], k)
	}
	f.byName[k.Name] = k
	f.byHash[k.Hash] = k
	k.Index = len(f.keys)
	f.keys = append(f.keys, k)
}

// markKeysBesidePeople must follow the last key that is added.
func (f *File) markKeysBesidePeople() {
	for _, key := range f.keys {
		key.besidePeople = len(f.people) > 0 && key.Agent == "" && !key.isTrusted()
	}
}
