package policyfile

import (
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// An Entry is a key's fields as the policy file writes them, in their order.
type Entry []Field

// A Field is one of them. Its value comes from [Text], [List] or [Bool]. It is nil for
// a field to remove, which differs from an empty list.
type Field struct {
	Name  string
	Value *yaml.Node
}

// Text returns a field whose value is a string.
func Text(name, text string) Field { return Field{Name: name, Value: scalar(text)} }

// Bool returns a field whose value is true or false.
func Bool(name string, value bool) Field {
	return Field{Name: name, Value: &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!bool", Value: strconv.FormatBool(value)}}
}

// Int returns a field whose value is a whole number.
func Int(name string, value int) Field {
	return Field{Name: name, Value: &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!int", Value: strconv.Itoa(value)}}
}

// List returns a field whose value is a list of strings.
func List(name string, items []string) Field {
	list := &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
	for _, item := range items {
		list.Content = append(list.Content, scalar(item))
	}
	return Field{Name: name, Value: list}
}

// Has reports whether the named field has a value.
func (e Entry) Has(name string) bool { return e.value(name) != nil }

// Text returns the named field's string, or "".
func (e Entry) Text(name string) string {
	if !e.Has(name) {
		return ""
	}
	return e.value(name).Value
}

// Name returns the key's name.
func (e Entry) Name() string { return e.Text("name") }

// With returns a copy in which field takes the place of any with its name.
func (e Entry) With(field Field) Entry {
	others := slices.DeleteFunc(slices.Clone(e), func(f Field) bool { return f.Name == field.Name })
	return append(others, field)
}

func (e Entry) value(name string) *yaml.Node {
	for _, field := range e {
		if field.Name == name {
			return field.Value
		}
	}
	return nil
}

func (e Entry) list(name string) (items []string) {
	if e.Has(name) {
		for _, item := range e.value(name).Content {
			items = append(items, item.Value)
		}
	}
	return items
}

// File returns a policy file that has only this key.
func (e Entry) File() string { return "keys:\n" + block(e.node(), "  ") }

// node returns the fields that have a value, in the order in which the manual shows them.
func (e Entry) node() *yaml.Node {
	mapping := &yaml.Node{Kind: yaml.MappingNode}
	for _, field := range KeyFields() {
		if value := e.value(field.Name); value != nil {
			mapping.Content = append(mapping.Content, scalar(field.Name), value)
		}
	}
	return mapping
}

func scalar(text string) *yaml.Node {
	var node yaml.Node
	node.SetString(text)
	if slices.Contains([]string{"y", "n", "yes", "no", "on", "off"}, strings.ToLower(text)) {
		node.Style = yaml.DoubleQuotedStyle // to older YAML libraries, those are true or false
	}
	return &node
}
