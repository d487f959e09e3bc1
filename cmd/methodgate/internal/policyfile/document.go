package policyfile

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"methodgate/authz"
	"methodgate/internal/plaintext"
)

var errLayout = errors.New("the file's layout cannot be kept through this change: edit it by hand, or write keys as a plain list")

// A document is a file's text and its tree. Splices are gathered and applied
// together, so that positions stay those of the original.
type document struct {
	name    string
	text    string
	lines   []string // with their ends
	cleaned []string // the same lines, as the parser has read them
	newline string
	isJSON  bool
	root    *yaml.Node
	splices []splice
}

type splice struct {
	from, to int
	text     string
}

// Apply returns a file's content after the edit, and the policy file that it is.
// Empty content is a file with no rules; JSON if name ends so.
//
// Only a revocation is applied to a file that has an error. If that remains, file is nil.
func (edit Edit) Apply(name string, content []byte) (edited []byte, file *authz.File, err error) {
	if content == nil {
		content = edit.start
	}
	if len(bytes.TrimSpace(content)) == 0 && isJSON(name) {
		content = []byte("{\n}\n")
	}
	edited, file, err = edit.splice(name, content)
	if err == nil && edit.next != nil {
		return edit.next.Apply(name, edited)
	}
	if err == nil {
		return edited, file, nil
	}
	_, before := authz.ParseFile(name, content)
	if before == nil || !hasRules(name, content) {
		return nil, nil, err
	}
	if edit.revokes != "" {
		if edited, found := cutEntries(content, edit.revokes); found {
			file, _ = authz.ParseFile(name, edited) // the error may have been in that entry
			return edited, file, nil
		}
		return nil, nil, fmt.Errorf("%w; and no entry with that name can be found: delete the key's hash by hand", before)
	}
	return nil, nil, before // its line is one of the file as it stands
}

func isJSON(name string) bool { return strings.HasSuffix(strings.ToLower(name), ".json") }

// hasRules reports whether content is more than blank lines and comments.
func hasRules(name string, content []byte) bool {
	doc, err := parse(name, content)
	return err != nil || len(doc.root.Content) > 0
}

// splice makes the edit, and checks that the new text is the new tree and a valid policy.
func (edit Edit) splice(name string, content []byte) ([]byte, *authz.File, error) {
	doc, err := parse(name, content)
	if err != nil {
		return nil, nil, errLayout
	}
	if err := edit.change(doc); err != nil {
		return nil, nil, err
	}
	edited := plaintext.Encode(doc.spliced(), content)
	again, err := parse(name, edited)
	if err != nil || doc.isJSON && !again.isJSON {
		return nil, nil, errLayout
	}
	file, err := authz.ParseFile(name, edited)
	if err != nil {
		return nil, nil, err
	}
	if !sameValue(again.root, doc.root) {
		return nil, nil, errLayout
	}
	return edited, file, nil
}

var line = regexp.MustCompile(`[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+`)

func parse(name string, content []byte) (*document, error) {
	clean, err := plaintext.Clean(content)
	if err != nil {
		return nil, err
	}
	d := &document{name: name, text: plaintext.Decode(content), newline: "\n", isJSON: json.Valid([]byte(clean))}
	d.lines = line.FindAllString(d.text, -1)
	d.cleaned = strings.Split(clean, "\n")
	if len(d.lines) > 0 {
		d.newline = cmp.Or(d.lines[0][len(strings.TrimRight(d.lines[0], "\r\n")):], "\n")
	}
	d.root = &yaml.Node{Kind: yaml.MappingNode, Line: len(d.lines), Column: 1}
	for decoder := yaml.NewDecoder(strings.NewReader(clean)); ; {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF):
			return d, nil
		case err != nil:
			return nil, err
		case doc.Content[0].Kind == yaml.MappingNode:
			d.root = doc.Content[0]
		}
	}
}

func (d *document) replace(from, to int, text string) {
	d.splices = append(d.splices, splice{from: from, to: to, text: strings.ReplaceAll(text, "\n", d.newline)})
}

func (d *document) spliced() string {
	var out strings.Builder
	done := 0
	slices.SortStableFunc(d.splices, func(a, b splice) int { return a.from - b.from })
	for _, s := range d.splices {
		out.WriteString(d.text[done:max(done, s.from)] + s.text)
		done = max(done, s.to)
	}
	return out.String() + d.text[done:]
}

// lineStart returns the offset of a line, counted from 1 as the parser does.
func (d *document) lineStart(n int) (offset int) {
	for _, l := range d.lines[:min(max(n-1, 0), len(d.lines))] {
		offset += len(l)
	}
	return offset
}

func (d *document) line(n int) string { return d.text[d.lineStart(n):d.lineStart(n+1)] }

// content returns a line without its spaces, or "" if it has only a comment.
func (d *document) content(n int) string {
	if text := strings.TrimSpace(plaintext.Normalize(d.line(n))); !strings.HasPrefix(text, "#") {
		return text
	}
	return ""
}

func (d *document) start(n *yaml.Node) int {
	cleaned := d.cleaned[min(max(n.Line, 1), len(d.cleaned))-1] // the parser also ends a line at some of Unicode's separators
	return d.lineStart(n.Line) + plaintext.Offset(d.line(n.Line), cleaned, n.Column)
}

// trimSpace moves an offset back over the spaces before it on its line.
func (d *document) trimSpace(offset int) int {
	return len(strings.TrimRight(d.text[:offset], " \t\u00a0"))
}

func (d *document) indentOfLine(n int) string {
	text := plaintext.Normalize(d.line(n))
	return text[:len(text)-len(strings.TrimLeft(text, " \t"))]
}

func (d *document) indentOf(n *yaml.Node) string { return d.indentOfLine(n.Line) }

func isFlow(n *yaml.Node) bool { return n != nil && n.Style&yaml.FlowStyle != 0 }

// member returns a mapping's field and its value, or nils.
func member(mapping *yaml.Node, name string) (field, value *yaml.Node) {
	for i := 0; mapping.Kind == yaml.MappingNode && i < len(mapping.Content); i += 2 {
		if strings.TrimSpace(mapping.Content[i].Value) == name {
			return mapping.Content[i], mapping.Content[i+1]
		}
	}
	return nil, nil
}

// descendants lists n and all below it, in the order of the text.
func descendants(n *yaml.Node) []*yaml.Node {
	all := []*yaml.Node{n}
	for _, child := range n.Content {
		all = append(all, descendants(child)...)
	}
	return all
}

// sameValue reports whether two trees mean the same, in whatever order their fields are.
func sameValue(a, b *yaml.Node) bool {
	if a.Kind != b.Kind || a.Kind != yaml.MappingNode && a.Kind != yaml.SequenceNode {
		return flow(a) == flow(b)
	}
	if a.Kind == yaml.SequenceNode || len(a.Content) != len(b.Content) {
		return slices.EqualFunc(a.Content, b.Content, sameValue)
	}
	for pair := range slices.Chunk(a.Content, 2) {
		_, other := member(b, strings.TrimSpace(pair[0].Value))
		if other == nil || !sameValue(pair[1], other) {
			return false
		}
	}
	return true
}

// source returns a scalar, or a value in brackets, as it is written.
func (d *document) source(n *yaml.Node) string { return d.text[d.start(n):d.end(n)] }

// afterColon returns the offset after the colon of a field.
func (d *document) afterColon(field *yaml.Node) int {
	return d.start(field) + strings.IndexByte(d.text[d.start(field):], ':') + 1
}
