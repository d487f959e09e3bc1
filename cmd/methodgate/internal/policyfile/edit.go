// Package policyfile edits the keys of a policy file, and leaves every other byte
// as its owner saved it.
//
// An edit splices text at the positions that the YAML parser reports, and makes the
// same change to the parsed tree. It stands only if the new text parses to that
// tree, and is a valid policy.
package policyfile

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"methodgate/authz"
)

// An Edit is a change to a policy file.
type Edit struct {
	change  func(*document) error
	next    *Edit                          // which is made to the result of this one; may be nil
	start   []byte                         // what a file that is missing is taken to have
	revokes string                         // the name of the key that it removes, if any
	check   func(edited *authz.File) error // may be nil
}

// Checked returns an edit that is made only if check accepts the file that it would give.
func (edit Edit) Checked(check func(edited *authz.File) error) Edit {
	edit.check = check
	return edit
}

// Then returns an edit that saves both changes, or neither.
func (edit Edit) Then(next Edit) Edit {
	edit.next = &next
	return edit
}

// WithProfile returns an edit that names a profile in a file that is new.
func (edit Edit) WithProfile(profile authz.Profile, path string) Edit {
	edit.start = fmt.Appendf(nil, "profile: %s\n", profile)
	if isJSON(path) {
		edit.start = fmt.Appendf(nil, "{\n  \"profile\": %q\n}\n", profile)
	}
	return edit
}

// Add appends a key.
func Add(e Entry) Edit {
	return Edit{change: func(doc *document) error {
		if _, err := doc.find(e.Name()); err == nil {
			return fmt.Errorf("%s already has a key named %q: choose another name, or replace that key with `methodgate key rotate`",
				doc.name, e.Name())
		}
		doc.appendTo("keys", e.node())
		return nil
	}}
}

// RecordNotes says that an agent keeps the notes of a key.
func RecordNotes(key *authz.Key) Edit {
	return Edit{change: func(doc *document) error {
		entry := &yaml.Node{Kind: yaml.MappingNode}
		for _, field := range []Field{Text("agent", key.Agent), Text("key", key.Name), Text("device", key.Device.DeviceText())} {
			entry.Content = append(entry.Content, scalar(field.Name), field.Value)
		}
		doc.appendTo("notes", entry)
		return nil
	}}
}

// appendTo adds an entry to one of the file's lists, which need not exist.
func (d *document) appendTo(name string, entry *yaml.Node) {
	field, list := member(d.root, name)
	switch {
	case isFlow(list) && (len(list.Content) > 0 || isFlow(d.root) || strings.Contains(d.source(list), "#")):
		d.appendInFlow(list, func(indent string) string { return d.object(entry, indent) })
	case isFlow(d.root) && list == nil:
		d.appendInFlow(d.root, func(indent string) string { return `"` + name + `": ` + d.array(entry, indent) })
	case isFlow(d.root): // a null
		d.replace(d.start(list), d.end(list), " "+d.array(entry, d.indentOf(field)))
	case list == nil:
		indent := d.indentOf(d.root)
		d.insertLines(d.lastLine(d.root), indent+name+":\n"+block(entry, indent+"  "))
	case len(list.Content) == 0: // a null or []
		d.replace(d.trimSpace(d.start(list)), d.end(list), "")
		d.insertLines(d.lastLine(list), block(entry, d.indentOf(field)+"  "))
	default:
		d.insertLines(d.lastLine(list), block(entry, d.indentOfLine(d.dashLine(list.Content[0]))))
	}
	if list == nil {
		list = new(yaml.Node)
		d.root.Content = append(d.root.Content, scalar(name), list)
	}
	list.Kind = yaml.SequenceNode
	list.Content = append(list.Content, entry)
}

// Revoke removes a key, with the comments in its entry and right above it.
func Revoke(name string) Edit {
	return Edit{revokes: name, change: func(doc *document) error {
		entry, err := doc.find(name)
		if err != nil {
			return err
		}
		field, keys := member(doc.root, "keys")
		i := slices.Index(keys.Content, entry)
		if isFlow(keys) {
			doc.removeInFlow(keys, i)
		} else {
			doc.removeInBlock(entry)
			if len(keys.Content) == 1 {
				doc.replace(doc.afterColon(field), doc.afterColon(field), " []")
			}
		}
		keys.Content = slices.Delete(keys.Content, i, i+1)
		doc.writeOutAliases(entry)
		return nil
	}}
}

// Set gives a key's fields new values, and removes those whose value is nil.
func Set(name string, fields Entry) Edit {
	return Edit{change: func(doc *document) error {
		entry, err := doc.findToChange(name)
		if err != nil {
			return err
		}
		for _, removed := range fields {
			if removed.Value == nil && inherited(entry, removed.Name, 0) != nil {
				const problem = "%s is unchanged: the key takes %s from another mapping, with <<, so remove it there"
				return fmt.Errorf(problem, doc.name, removed.Name)
			}
		}
		doc.setFields(entry, fields)
		return nil
	}}
}

func (d *document) setFields(entry *yaml.Node, fields Entry) {
	// Positions are those of the text as it was, so the tree changes last.
	for _, added := range fields {
		if has, _ := member(entry, added.Name); has == nil && added.Value != nil {
			d.appendField(entry, added)
		}
	}
	for _, changed := range fields {
		d.changeField(entry, changed)
	}
	for _, changed := range fields {
		d.setInTree(entry, changed)
	}
}

func (d *document) appendField(entry *yaml.Node, added Field) {
	if isFlow(entry) {
		// After the hash, since no edit removes that.
		field, hash := member(entry, "hash")
		if hash != nil {
			d.replace(d.end(hash), d.end(hash), d.separator(field)+flow(scalar(added.Name))+": "+flow(added.Value))
		}
		return
	}
	indent := strings.Repeat(" ", entry.Content[0].Column-1)
	d.insertLines(d.lastLine(entry), indent+added.Name+": "+inline(added.Value)+"\n")
}

func (d *document) changeField(entry *yaml.Node, changed Field) {
	field, value := member(entry, changed.Name)
	switch {
	case field == nil:
	case changed.Value == nil && isFlow(entry):
		d.removeFieldInFlow(entry, field, value)
	case changed.Value == nil:
		d.removeFieldInBlock(entry, field, value)
	case isFlow(entry):
		d.replace(d.afterColon(field), d.end(value), " "+flow(changed.Value))
	default:
		d.replace(d.afterColon(field), d.endInBlock(value), " "+inline(changed.Value))
	}
}

// setInTree does to the tree what appendField and changeField do to the text.
func (d *document) setInTree(entry *yaml.Node, changed Field) {
	field, old := member(entry, changed.Name)
	at := slices.Index(entry.Content, field)
	switch {
	case field != nil && changed.Value == nil:
		entry.Content = slices.Delete(entry.Content, at, at+2)
	case field != nil:
		entry.Content[at+1] = changed.Value
	case changed.Value != nil:
		entry.Content = append(entry.Content, scalar(changed.Name), changed.Value)
	}
	if old != nil {
		d.writeOutAliases(old)
	}
}

// writeOutAliases copies in what other keys took by alias from a node that has gone.
func (d *document) writeOutAliases(gone *yaml.Node) {
	anchors := descendants(gone)
	for _, node := range descendants(d.root) {
		if node.Kind == yaml.AliasNode && slices.Contains(anchors, node.Alias) {
			d.replace(d.start(node), d.start(node)+len("*"+node.Value), flow(node))
		}
	}
}

// find returns the entry of the key with the given name.
func (d *document) find(name string) (*yaml.Node, error) {
	if _, keys := member(d.root, "keys"); keys != nil {
		for _, entry := range keys.Content {
			if _, value := member(entry, "name"); value != nil && strings.TrimSpace(value.Value) == strings.TrimSpace(name) {
				return entry, nil
			}
		}
	}
	// The name stays out of the error: it may be the key itself.
	return nil, fmt.Errorf("%s has no key with that name: `methodgate key list` shows the names", d.name)
}
