package authz

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"methodgate/internal/confine/people"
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
	profile     Profile // empty if it names none
	methods     []methodEntry
	deny        []entry
	allow       allowList // with no list, if the file has none
	tests       []writtenTest
	keys        []*Key
	byHash      map[Hash]*Key
	byName      map[string]*Key
	byAgent     map[string][]*Key
	people      map[string]bool        // the agents that have a personal key
	byPeople    map[people.Person]*Key // the personal keys, by what stands for all their people
	hasJobs     bool                   // some key has jobs
	signIns     []*Key                 // those with sign_in
	sharedToken *Key                   // the one with shared_token, if any

	exemptions []Exemption           // for all keys
	notes      map[string]NotesOwner // by agent
	digest     Hash                  // of all values but those of the keys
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
	reader := &fileReader{name: name, lists: map[string]*list{}, digest: sha256.New()}
	file := &File{}
	file.removeKeys()
	reader.fields(root, "the file", func(field string, at, value *yaml.Node) {
		switch field {
		case "profile":
			file.profile = scalar(reader, value, ParseProfile)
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
			reader.fail(at, "unknown field "+quote(field)+": use profile, methods, allow, deny, unlock, keys, notes or tests")
		}
	})
	if reader.err != nil {
		return nil, reader.err
	}
	file.digest = Hash(reader.digest.Sum(nil))
	file.finishKeys()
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

func (r *fileReader) keys(n *yaml.Node, file *File) {
	devices := map[Hash]*Key{}
	hashes := map[Hash]*Key{}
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
		for _, hash := range key.hashes() {
			if twin := hashes[hash]; twin != nil {
				r.fail(item, "this key has the hash of "+quote(twin.Name)+": make a new one with `methodgate key new`")
			}
			hashes[hash] = key
		}
		if key.SharedToken && file.sharedToken != nil {
			r.fail(item, "only one key can have shared_token, and "+quote(file.sharedToken.Name)+" has")
		}
		if twin := devices[key.Device]; twin != nil {
			r.fail(item, "this key has the device of "+quote(twin.Name)+": remove device from the entry that is a copy")
		}
		devices[key.Device] = key
		file.add(key)
	}
	if key := file.sharedToken; key != nil && len(file.people) > 0 && !key.isTrusted() {
		const problem = "whoever holds the gateway's token can pass for any person: " +
			"revoke the key %s and change that token, or make it trusted"
		r.fail(n, fmt.Sprintf(problem, quote(key.Name)))
	}
}

func (f *File) removeKeys() {
	f.keys = nil
	f.signIns = nil
	f.sharedToken = nil
	f.byHash = map[Hash]*Key{}
	f.byName = map[string]*Key{}
	f.byAgent = map[string][]*Key{}
	f.people = map[string]bool{}
	f.byPeople = map[people.Person]*Key{}
	f.hasJobs = false
}

func (f *File) add(k *Key) {
	if k.Personal() {
		f.people[k.Agent] = true
		f.byPeople[people.OfKey(k.Device)] = k
		f.hasJobs = f.hasJobs || k.Jobs > 0
	}
	if k.SignIn != nil {
		f.signIns = append(f.signIns, k)
	}
	if k.SharedToken {
		f.sharedToken = k
	}
	if k.Agent != "" {
		f.byAgent[k.Agent] = append(f.byAgent[k.Agent], k)
	}
	f.byName[k.Name] = k
	f.byHash[k.Hash] = k
	k.Index = len(f.keys)
	f.keys = append(f.keys, k)
}

// finishKeys must follow the last key that is added.
func (f *File) finishKeys() {
	for _, key := range f.keys {
		key.besidePeople = len(f.people) > 0 && key.Agent == "" && !key.isTrusted()
	}
	f.markKeysAtOthersNotes()
	f.addPreviousSecrets()
}
