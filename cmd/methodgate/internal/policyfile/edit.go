// Package policyfile edits the keys of a policy file, and leaves every other byte
// as its owner saved it.
//
// An edit splices text at the positions that the YAML parser reports, and makes the
// same change to the parsed tree. It stands only if the new text parses to that
// tree, and is a valid policy.
package policyfile

import (
	"encoding/hex"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"methodgate/authz"
)

// An Edit is a change to a policy file.
type Edit func(*document) error

// Add appends a key.
func Add(e Entry) Edit {
	return func(d *document) error {
		if _, err := d.find(e.Name); err == nil {
			return fmt.Errorf("%s already has a key named %q: choose another name, or replace that key with `methodgate key rotate`", d.name, e.Name)
		}
		entry := e.node()
		field, keys := member(d.root, "keys")
		switch {
		case isFlow(keys) && (len(keys.Content) > 0 || isFlow(d.root) || strings.Contains(d.text[d.start(keys):d.end(keys)], "#")):
			d.appendInFlow(keys, func(indent string) string { return d.object(entry, indent) })
		case isFlow(d.root) && keys == nil:
			d.appendInFlow(d.root, func(indent string) string { return `"keys": ` + d.array(entry, indent) })
		case isFlow(d.root): // a null
			d.replace(d.start(keys), d.end(keys), " "+d.array(entry, d.indentOf(field)))
		case keys == nil:
			indent := d.indentOf(d.root)
			d.insertLines(d.lastLine(d.root), indent+"keys:\n"+block(entry, indent+"  "))
		case len(keys.Content) == 0: // a null or []
			d.replace(d.trimSpace(d.start(keys)), d.end(keys), "")
			d.insertLines(d.lastLine(keys), block(entry, d.indentOf(field)+"  "))
		default:
			d.insertLines(d.lastLine(keys), block(entry, d.indentOfLine(d.dashLine(keys.Content[0]))))
		}
		if keys == nil {
			keys = new(yaml.Node)
			d.root.Content = append(d.root.Content, scalar("keys"), keys)
		}
		keys.Kind, keys.Content = yaml.SequenceNode, append(keys.Content, entry)
		return nil
	}
}

var hexDigest = regexp.MustCompile(`[[:xdigit:]]{64}`)

// Rotate gives a key a new hash. The first one stays as its device.
func Rotate(name string, hash authz.Hash) Edit {
	return func(d *document) error {
		entry, err := d.find(name)
		if err != nil {
			return err
		}
		field, value := member(entry, "hash")
		if value == nil {
			return errLayout
		}
		at := hexDigest.FindStringIndex(d.text[d.start(value):])
		if at == nil {
			return errLayout
		}
		from, to := d.start(value)+at[0], d.start(value)+at[1]
		d.replace(from, to, strings.TrimPrefix(hash.String(), "sha256:"))
		if has, _ := member(entry, "device"); has == nil {
			first, _ := hex.DecodeString(d.text[from:to]) // cannot fail
			device := scalar(authz.Hash(first).DeviceText())
			if isFlow(entry) {
				d.replace(d.end(value), d.end(value), d.separator(field)+`"device": `+flow(device))
			} else {
				d.insertLines(d.lastLine(value), strings.Repeat(" ", field.Column-1)+"device: "+flow(device)+"\n")
			}
			entry.Content = slices.Insert(entry.Content, slices.Index(entry.Content, value)+1, scalar("device"), device)
		}
		value.Value = hash.String()
		return nil
	}
}

// Revoke removes a key. Comments on lines of their own stay.
func Revoke(name string) Edit {
	return func(d *document) error {
		entry, err := d.find(name)
		if err != nil {
			return err
		}
		field, keys := member(d.root, "keys")
		i := slices.Index(keys.Content, entry)
		if isFlow(keys) {
			d.removeInFlow(keys, i)
		} else {
			d.removeLines(d.dashLine(entry), d.lastLine(entry))
			if len(keys.Content) == 1 {
				colon := d.start(field) + strings.IndexByte(d.text[d.start(field):], ':') + 1
				d.replace(colon, colon, " []")
			}
		}
		keys.Content = slices.Delete(keys.Content, i, i+1)
		// What other keys took from this one by alias is written out.
		gone := descendants(entry)
		for _, n := range descendants(d.root) {
			if n.Kind == yaml.AliasNode && slices.Contains(gone, n.Alias) {
				d.replace(d.start(n), d.start(n)+len("*"+n.Value), flow(n))
			}
		}
		return nil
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
