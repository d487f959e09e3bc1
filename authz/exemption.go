package authz

import (
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// An Exemption is an entry of unlock that lets a bound key's agent have a tool or a plugin which is
// not known to be harmless. It is written as tool:NAME or plugin:NAME, and is kept in lower case.
type Exemption string

// ToolExemption returns the exemption for a tool.
func ToolExemption(name string) Exemption { return Exemption("tool:" + strings.ToLower(name)) }

// PluginExemption returns the exemption for a plugin.
func PluginExemption(id string) Exemption { return Exemption("plugin:" + strings.ToLower(id)) }

// IsExemption reports whether an entry of unlock names a tool or a plugin, and not a method.
func IsExemption(text string) bool {
	return strings.HasPrefix(text, "tool:") || strings.HasPrefix(text, "plugin:")
}

// Exempts reports whether the key's unlock list has the exemption, or the policy's own does.
func (p *Policy) Exempts(key *Key, wanted Exemption) bool {
	return slices.Contains(key.exemptions, wanted) || slices.Contains(p.file.exemptions, wanted)
}

// unlock splits a list into its methods and its exemptions.
func (r *fileReader) unlock(node *yaml.Node, what string) (methods list, exemptions []Exemption) {
	for _, listed := range r.list(node, what).entries {
		text, isPrefix := listed.pattern.prefix()
		switch {
		case isPrefix:
			r.fail(node, "unlock takes no pattern: name each method, tool:NAME or plugin:NAME exactly")
		case !IsExemption(text):
			methods.add(listed)
		case strings.HasSuffix(text, ":"):
			r.fail(node, "a name must follow the colon, with no space: write tool:exec, or plugin:acme")
		default:
			exemptions = append(exemptions, Exemption(strings.ToLower(text)))
		}
	}
	return methods, exemptions
}

// exemptions reads the unlock list that holds for all keys.
func (r *fileReader) exemptions(node *yaml.Node) []Exemption {
	methods, exemptions := r.unlock(node, "unlock")
	if len(methods.entries) > 0 {
		r.fail(node, "unlock for all keys takes only tool:NAME and plugin:NAME: name a method in the unlock of each key that needs it")
	}
	return exemptions
}
