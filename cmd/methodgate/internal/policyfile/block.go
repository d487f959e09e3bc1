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
	for l := first; l <= last; l++ {
		if d.content(l) != "" {
			d.replace(d.lineStart(l), d.lineStart(l+1), "")
		}
	}
}

// block renders an entry as an item of a list.
func block(entry *yaml.Node, indent string) string {
	text, _ := yaml.Marshal(entry) // a tree of strings cannot fail
	return indent + "- " + strings.ReplaceAll(strings.TrimSuffix(string(text), "\n"), "\n", "\n"+indent+"  ") + "\n"
}
