package policyfile

import (
	"cmp"

	"go.yaml.in/yaml/v3"
)

// This file keeps an edit of one key from changing another, where keys share fields through YAML's merge key, <<.

// findToChange is find. It also gives each key that merges this one its own copy of the fields as they are.
func (d *document) findToChange(name string) (*yaml.Node, error) {
	entry, err := d.find(name)
	if err != nil || entry.Anchor == "" {
		return entry, err
	}
	for _, node := range descendants(d.root) {
		if node.Alias != entry {
			continue
		}
		text := flow(node)
		var copied yaml.Node
		if yaml.Unmarshal([]byte(text), &copied) != nil { // as when it has aliases of its own
			return nil, errLayout
		}
		d.replace(d.start(node), d.start(node)+len("*"+node.Value), text)
		*node = *copied.Content[0]
	}
	return entry, nil
}

// inherited returns the value that a mapping's merge key has for a field, or nil.
func inherited(mapping *yaml.Node, name string, depth int) *yaml.Node {
	const maxDepth = 16 // as in the policy's parser
	_, merged := member(mapping, "<<")
	if merged == nil || depth > maxDepth {
		return nil
	}
	others := []*yaml.Node{merged}
	if list := cmp.Or(merged.Alias, merged); list.Kind == yaml.SequenceNode {
		others = list.Content
	}
	for _, other := range others {
		other = cmp.Or(other.Alias, other)
		_, own := member(other, name)
		if value := cmp.Or(own, inherited(other, name, depth+1)); value != nil {
			return value
		}
	}
	return nil
}

// usersOf returns a key's list of rules, or nil. One that is inherited comes as an alias, so that it is not edited where it stands.
func usersOf(entry *yaml.Node) *yaml.Node {
	if _, own := member(entry, "users"); own != nil {
		return own
	}
	if list := inherited(entry, "users", 0); list != nil {
		return &yaml.Node{Kind: yaml.AliasNode, Alias: cmp.Or(list.Alias, list)}
	}
	return nil
}
