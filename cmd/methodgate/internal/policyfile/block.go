package policyfile

import (
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// This file edits YAML's block style, where a value is a run of lines.

var boundary = regexp.MustCompile(`^(---|\.\.\.|-)(\s+#.*)?$`) // a document's, or an item's dash by itself

// lastLine returns the last line that holds a part of n.
func (d *document) lastLine(n *yaml.Node) int {
	all := descendants(d.root)
	own := descendants(n)
	next := len(d.lines) + 1
	if i := slices.Index(all, n) + len(own); i < len(all) {
		next = all[i].Line
	}
	last := own[len(own)-1].Line
	for l := last + 1; l < next && !boundary.MatchString(d.content(l)); l++ {
		if d.content(l) != "" {
			last = l
		}
	}
	return last
}

// dashLine returns the line with the dash of a list's item.
func (d *document) dashLine(item *yaml.Node) int {
	l := item.Line
	for l > 1 && !strings.HasPrefix(d.content(l), "-") {
		l--
	}
	return l
}

// insertLines puts text, which ends in a newline, after a line.
func (d *document) insertLines(after int, text string) {
	at := d.lineStart(after + 1)
	if before := strings.TrimPrefix(d.text[:at], "\ufeff"); before != "" && strings.TrimRight(before, "\r\n") == before {
		text = "\n" + strings.TrimSuffix(text, "\n") // the file ends without a newline
	}
	d.replace(at, at, text)
}

func (d *document) removeLines(first, last int) {
	d.replace(d.lineStart(first), d.lineStart(last+1), "")
}

func (d *document) isComment(line int) bool {
	return d.content(line) == "" && strings.Contains(d.line(line), "#")
}

// commentsAbove returns the first line of the comment that touches an entry from above.
// A comment that is indented further ends the entry before, and one with a hash in it
// is another key that has been switched off.
func (d *document) commentsAbove(line int) int {
	first := line
	for first > 1 && d.isComment(first-1) && len(d.indentOfLine(first-1)) <= len(d.indentOfLine(line)) {
		first--
	}
	if hexDigest.MatchString(d.text[d.lineStart(first):d.lineStart(line)]) {
		return line
	}
	return first
}

// removeInBlock removes an item of a list, with its comments.
func (d *document) removeInBlock(item *yaml.Node) {
	dash := d.dashLine(item)
	last := d.lastLine(item)
	for d.isComment(last+1) && len(d.indentOfLine(last+1)) > len(d.indentOfLine(dash)) {
		last++
	}
	d.removeLines(d.commentsAbove(dash), last)
}

func (d *document) removeFieldInBlock(entry, field, value *yaml.Node) {
	if d.startsLine(field) || len(entry.Content) < 4 {
		d.removeLines(field.Line, d.lastLine(value))
		return
	}
	d.replace(d.start(field), d.start(entry.Content[2]), "") // the next field moves up to the dash
}

// endInBlock returns the offset after a field's value. A comment beside it is not part of it.
func (d *document) endInBlock(value *yaml.Node) int {
	switch {
	case isFlow(value), value.Style&(yaml.DoubleQuotedStyle|yaml.SingleQuotedStyle) != 0:
		return d.end(value)
	case value.Kind == yaml.ScalarNode && value.Style == 0 && strings.HasPrefix(d.text[d.start(value):], value.Value):
		return d.start(value) + len(value.Value)
	}
	return len(strings.TrimRight(d.text[:d.lineStart(d.lastLine(value)+1)], "\r\n"))
}

// inline renders a value as YAML on one line.
func inline(value *yaml.Node) string {
	text, _ := yaml.Marshal(value) // a tree of strings cannot fail
	if line := strings.TrimSuffix(string(text), "\n"); !strings.Contains(line, "\n") {
		return line
	}
	return flow(value)
}

// block renders an entry as an item of a list.
func block(entry *yaml.Node, indent string) string {
	text, _ := yaml.Marshal(entry) // a tree of strings cannot fail
	return indent + "- " + strings.ReplaceAll(strings.TrimSuffix(string(text), "\n"), "\n", "\n"+indent+"  ") + "\n"
}
