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
	"unicode"
	"unicode/utf8"

	"methodgate/internal/plaintext"

	"go.yaml.in/yaml/v3"
)

const (
	maxKeyNameLen = 64
	maxFileValues = 1 << 20 // aliases can make a small file very large
)

// A File is a parsed policy file.
type File struct {
	methods []methodEntry
	deny    []entry
	keys    []*Key
	byHash  map[Hash]*Key
}

type methodEntry struct {
	entry
	scope Scopes
}

// ParseFile reads a policy file, YAML or JSON, in UTF-8 or UTF-16. An error
// starts with name and the line, and ends with a hint.
func ParseFile(name string, data []byte) (*File, error) {
	root, line, err := parseYAML(data)
	if err != nil {
		return nil, fmt.Errorf("%s:%d: %w", name, line, err)
	}
	reader := &fileReader{name: name}
	file := &File{byHash: map[Hash]*Key{}}
	reader.fields(root, "the file", func(field string, at, value *yaml.Node) {
		switch field {
		case "methods":
			reader.fields(value, field, func(_ string, at, scope *yaml.Node) {
				file.methods = append(file.methods,
					methodEntry{entry: reader.entry(at, field), scope: scalar(reader, scope, ParseScope)})
			})
		case "deny":
			file.deny = reader.list(value, field).entries
		case "keys":
			reader.keys(value, file)
		default:
			reader.fail(at, "unknown field "+quote(field)+": use methods, deny or keys")
		}
	})
	if reader.err != nil {
		return nil, reader.err
	}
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
			problem := "unreadable YAML"
			if m := yamlError.FindStringSubmatch(err.Error()); m != nil {
				line, _ = strconv.Atoi(m[1]) // some errors have no line
				problem = strings.TrimSpace(m[2])
			}
			return nil, max(line, 1), fmt.Errorf(`%s: check the brackets, indent with spaces, and quote a pattern that starts with *`,
				problem)
		case isNull(doc.Content[0]):
		case root != nil:
			return nil, doc.Line, errors.New("a second document: merge it into the first")
		default:
			root = doc.Content[0]
		}
	}
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// A fileReader walks the YAML tree and keeps the first error.
type fileReader struct {
	name   string
	values int
	err    error
}

func (r *fileReader) fail(at *yaml.Node, problem string) {
	if r.err == nil {
		r.err = fmt.Errorf("%s:%d: %s", r.name, at.Line, problem)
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

func (r *fileReader) text(n *yaml.Node) string {
	return strings.TrimSpace(r.open(n, yaml.ScalarNode, "expected one plain value here").Value)
}

func (r *fileReader) items(n *yaml.Node, what string) []*yaml.Node {
	return r.open(n, yaml.SequenceNode, what+" must be a list: write [a, b], or one item a line after a dash").Content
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
	if err != nil {
		r.fail(n, err.Error())
	}
	return v
}

func (r *fileReader) entry(n *yaml.Node, what string) entry {
	p := scalar(r, n, ParsePattern)
	return entry{pattern: p, origin: r.origin(n, what+" "+p.text)}
}

func (r *fileReader) list(n *yaml.Node, what string) *list {
	l := &list{}
	for _, item := range r.items(n, what) {
		l.add(r.entry(item, what))
	}
	return l
}

func (r *fileReader) keys(n *yaml.Node, file *File) {
	names := map[string]bool{}
	devices := map[Hash]*Key{}
	for _, item := range r.items(n, "keys") {
		key := r.key(item)
		if names[key.Name] {
			r.fail(item, "two keys are named "+quote(key.Name)+": give each its own name")
		}
		if twin := file.byHash[key.Hash]; twin != nil {
			r.fail(item, "this key has the hash of "+quote(twin.Name)+": make a new one with `methodgate key new`")
		}
		if twin := devices[key.Device]; twin != nil {
			r.fail(item, "this key has the device of "+quote(twin.Name)+": remove device from the entry that is a copy")
		}
		names[key.Name] = true
		devices[key.Device] = key
		file.add(key)
	}
}

func (f *File) add(k *Key) {
	f.byHash[k.Hash] = k
	k.Index = len(f.keys)
	f.keys = append(f.keys, k)
}

func (r *fileReader) key(node *yaml.Node) *Key {
	parsed := &Key{Role: Operator}
	hasScopes := false
	r.fields(node, "a key", func(field string, at, value *yaml.Node) {
		switch field {
		case "name":
			parsed.Name = scalar(r, value, parseKeyName)
		case "hash":
			parsed.Hash = scalar(r, value, parseHash)
		case "role":
			parsed.Role = scalar(r, value, ParseRole)
		case "scopes":
			hasScopes = true
			for _, item := range r.items(value, field) {
				parsed.Scopes |= scalar(r, item, ParseScope)
			}
		case "allow":
			parsed.allow = r.list(value, "key allow")
		case "deny":
			parsed.deny = *r.list(value, "key deny")
		case "events":
			parsed.events = r.list(value, "key events")
		case "rate":
			parsed.Rate = scalar(r, value, parseRate)
		case "expires":
			parsed.Expires = scalar(r, value, parseExpiry)
		case "unlock":
			parsed.unlock = *r.list(value, "key unlock")
			if len(parsed.unlock.origins.prefixes) > 0 {
				r.fail(value, "unlock takes no pattern: name each method exactly")
			}
		case "agent":
			parsed.Agent = scalar(r, value, parseAgent)
		case "openai":
			parsed.OpenAI = scalar(r, value, parseBool)
		case "device":
			parsed.Device = scalar(r, value, parseDevice)
		default:
			r.fail(at, "unknown field "+quote(
				field,
			)+": use name, hash, scopes, role, allow, deny, events, rate, expires, unlock, agent or openai")
		}
	})
	switch {
	case parsed.Name == "" || parsed.Hash == Hash{}:
		r.fail(node, "a key needs a name and a hash: `methodgate key new` prints both")
	case parsed.Role == Operator && !hasScopes:
		r.fail(node, "an operator's key needs scopes: add scopes: [operator.read]")
	case parsed.Agent != "" && (parsed.Role == Node || parsed.Scopes&Admin != 0):
		r.fail(node, "a key that is bound to an agent can be neither a node's nor an admin's: use scopes: [operator.write]")
	}
	parsed.Device = cmp.Or(parsed.Device, parsed.Hash)
	parsed.origin = r.origin(node, "key "+parsed.Name)
	return parsed
}

func parseBool(text string) (bool, error) {
	if !strings.EqualFold(text, "true") && !strings.EqualFold(text, "false") {
		return false, fmt.Errorf("malformed switch %s: use true or false", quote(text))
	}
	return strings.EqualFold(text, "true"), nil
}

func parseKeyName(text string) (string, error) {
	unfit := func(r rune) bool { return !unicode.IsPrint(r) || r == utf8.RuneError }
	// A name goes into logs and metrics, so it must not be the key.
	if text == "" || len(text) > maxKeyNameLen || strings.ContainsFunc(text, unfit) || looksLikeKey(text) {
		return "", fmt.Errorf("unfit key name %s: use 1 to %d bytes of printable UTF-8, such as status-bot", quote(text), maxKeyNameLen)
	}
	return text, nil
}
