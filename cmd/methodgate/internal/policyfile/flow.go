package policyfile

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"methodgate/internal/rawjson"
)

// This file edits JSON and YAML's flow style, where a value is in brackets. What it
// writes is JSON, which is both.

// token matches a quoted string, a comment, an anchor, a bracket, a comma or a plain value.
var token = regexp.MustCompile(
	`"(?:[^"\\]|\\.)*"|'(?:[^']|'')*'|#[^\r\n]*|&\S+|[][{},:]|[^][{},\s\x{a0}](?:[ \t]*[^][{},\s:#]|[:#][^][{},\s])*`,
)

// end returns the offset after a scalar, or after a value in brackets.
func (d *document) end(n *yaml.Node) int {
	at := d.start(n)
	depth := 0
	if n.Kind == yaml.ScalarNode && n.Value == "" && n.Style == 0 {
		return at // a null that is not written
	}
	for {
		span := token.FindStringIndex(d.text[at:])
		if span == nil {
			return at
		}
		first := d.text[at+span[0]]
		at += span[1]
		switch first {
		case '#', '&':
			continue
		case '[', '{':
			depth++
		case ']', '}':
			depth--
		}
		if depth <= 0 {
			return at
		}
	}
}

// startsLine reports whether only spaces come before n on its line.
func (d *document) startsLine(n *yaml.Node) bool {
	return d.trimSpace(d.start(n)) == d.lineStart(n.Line)
}

// separator returns what to put before a new neighbour of n.
func (d *document) separator(n *yaml.Node) string {
	if d.startsLine(n) {
		return ",\n" + d.indentOf(n)
	}
	return ", "
}

// step returns one level of indentation, or "" if the file is on one line.
func (d *document) step() string {
	if len(d.root.Content) > 0 && d.startsLine(d.root.Content[0]) {
		return cmp.Or(d.indentOf(d.root.Content[0]), "  ")
	}
	if strings.ContainsAny(d.text[d.start(d.root):d.end(d.root)], "\r\n") {
		return "  "
	}
	return ""
}

// appendInFlow adds a last item or member. render gets the indentation of its line.
func (d *document) appendInFlow(node *yaml.Node, render func(indent string) string) {
	if len(node.Content) > 0 {
		at := d.end(node.Content[len(node.Content)-1])
		d.replace(at, at, d.separator(node.Content[0])+render(d.indentOf(node.Content[0])))
		return
	}
	from := d.start(node) + 1
	to := d.end(node) - 1
	if strings.TrimSpace(d.text[from:to]) != "" {
		from = to // after a comment
	}
	d.replace(from, to, d.wrap(d.indentOf(node), render(d.indentOf(node)+d.step())))
}

// restOfLine matches what may follow an item that has its lines to itself.
var restOfLine = regexp.MustCompile(`^[ \t,]*(#[^\r\n]*)?(\r\n|\r|\n)`)

// removeFieldInFlow removes a field, and the comma on the side of the hash, which stays.
func (d *document) removeFieldInFlow(entry, field, value *yaml.Node) {
	hash, _ := member(entry, "hash")
	at := slices.Index(entry.Content, field)
	switch {
	case hash == nil: // the check of the result fails
	case at < slices.Index(entry.Content, hash):
		d.replace(d.start(field), d.start(entry.Content[at+2]), "")
	default:
		d.replace(d.end(entry.Content[at-1]), d.end(value), "")
	}
}

// removeInFlow removes an item, its comments and one comma.
func (d *document) removeInFlow(list *yaml.Node, i int) {
	item := list.Content[i]
	from := d.start(item)
	to := d.end(item)
	after := d.comma(to)
	if after >= 0 {
		d.replace(after, after+1, "")
	} else if i > 0 {
		before := d.comma(d.end(list.Content[i-1]))
		d.replace(before, before+1, "")
	}
	if rest := restOfLine.FindString(d.text[to:]); d.startsLine(item) && rest != "" {
		d.replace(d.lineStart(d.commentsAbove(item.Line)), to+len(rest), "")
		return
	}
	from = d.trimSpace(from)
	if d.startsLine(item) && d.content(item.Line-1) != "" && !strings.Contains(d.line(item.Line-1), "#") {
		from = len(strings.TrimRight(d.text[:from], "\r\n"))
	}
	d.replace(from, to, "")
}

// comma returns the offset of the comma that follows at, or -1.
func (d *document) comma(at int) int {
	for {
		span := token.FindStringIndex(d.text[at:])
		if span == nil || d.text[at+span[0]] != '#' && d.text[at+span[0]] != ',' {
			return -1
		}
		at += span[1]
		if d.text[at-span[1]+span[0]] == ',' {
			return at - 1
		}
	}
}

// wrap returns what goes between two brackets on a line with the given indentation.
func (d *document) wrap(indent string, items ...string) string {
	if d.step() == "" {
		return strings.Join(items, ", ")
	}
	next := "\n" + indent + d.step()
	return next + strings.Join(items, ","+next) + "\n" + indent
}

func (d *document) object(entry *yaml.Node, indent string) string {
	if !isFlow(d.root) {
		return flow(entry)
	}
	return "{" + d.wrap(indent, members(entry)...) + "}"
}

func (d *document) array(entry *yaml.Node, indent string) string {
	return "[" + d.wrap(indent, d.object(entry, indent+d.step())) + "]"
}

func members(mapping *yaml.Node) (list []string) {
	for pair := range slices.Chunk(mapping.Content, 2) {
		list = append(list, flow(pair[0])+": "+flow(pair[1]))
	}
	return list
}

// flow renders a value as JSON on one line. Two values are the same if that is.
func flow(node *yaml.Node) string {
	isAlias := func(n *yaml.Node) bool { return n.Kind == yaml.AliasNode }
	switch {
	case isAlias(node) && !slices.ContainsFunc(descendants(node.Alias), isAlias):
		return flow(node.Alias)
	case node.Kind == yaml.AliasNode:
		return "*" + node.Value // aliases within aliases can be endless
	case node.Kind == yaml.MappingNode:
		return "{" + strings.Join(members(node), ", ") + "}"
	case node.Kind == yaml.SequenceNode:
		var items []string
		for _, item := range node.Content {
			items = append(items, flow(item))
		}
		return "[" + strings.Join(items, ", ") + "]"
	case node.ShortTag() == "!!bool":
		return node.Value
	}
	return string(rawjson.String(node.Value))
}
