package authz

import (
	"cmp"
	"fmt"
	"hash"
	"path"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"methodgate/internal/plaintext"
)

// A fileReader walks the YAML tree and keeps the first error.
type fileReader struct {
	name   string
	values int
	rules  int              // for users, of all keys so far
	lists  map[string]*list // see sharedList
	digest hash.Hash        // of the values that have been read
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
	fmt.Fprintln(r.digest, len(node.Content), strings.TrimSpace(node.Value))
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
		text = node.Value
	}
	fmt.Fprintln(r.digest, len(text))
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

type fieldVisitor func(field string, at, value *yaml.Node)

func (r *fileReader) fields(n *yaml.Node, what string, visit fieldVisitor) {
	r.mergeFields(n, what, map[string]bool{}, 0, visit)
}

// mergeFields visits a mapping's own fields, and then those that its merge key, <<, brings in. The first of a name counts.
func (r *fileReader) mergeFields(n *yaml.Node, what string, visited map[string]bool, depth int, visit fieldVisitor) {
	const maxDepth = 16
	if depth > maxDepth {
		r.fail(n, "this mapping merges itself, or too many others in a row: remove a <<")
	}
	lines := map[string]int{}
	var merged []*yaml.Node
	for pair := range slices.Chunk(r.open(n, yaml.MappingNode, what+" must be a mapping: write name: value, one a line").Content, 2) {
		field := r.text(pair[0])
		if first, ok := lines[field]; ok {
			r.fail(pair[0], fmt.Sprintf("%s is already set on line %d: keep one", quote(field), first))
		}
		lines[field] = pair[0].Line
		switch {
		case field == "<<" && cmp.Or(pair[1].Alias, pair[1]).Kind == yaml.SequenceNode:
			merged = r.items(pair[1], field)
		case field == "<<":
			merged = pair[1:]
		case !visited[field]:
			visited[field] = true
			visit(field, pair[0], pair[1])
		}
	}
	for _, other := range merged {
		r.mergeFields(other, "what << merges", visited, depth+1, visit)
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
