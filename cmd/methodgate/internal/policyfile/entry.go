package policyfile

import "go.yaml.in/yaml/v3"

// An Entry is a key as the policy file spells it. A nil list is left out, which
// differs from an empty one.
type Entry struct {
	Name    string    `yaml:"name"`
	Hash    string    `yaml:"hash"`
	Role    string    `yaml:"role,omitempty"`
	Scopes  *[]string `yaml:"scopes,omitempty,flow"`
	Agent   string    `yaml:"agent,omitempty"`
	OpenAI  bool      `yaml:"openai,omitempty"`
	Allow   *[]string `yaml:"allow,omitempty,flow"`
	Deny    *[]string `yaml:"deny,omitempty,flow"`
	Unlock  *[]string `yaml:"unlock,omitempty,flow"`
	Events  *[]string `yaml:"events,omitempty,flow"`
	Rate    string    `yaml:"rate,omitempty"`
	Expires string    `yaml:"expires,omitempty"`
}

// File returns a policy file that has only this key.
func (e Entry) File() string { return "keys:\n" + block(e.node(), "  ") }

func (e Entry) node() *yaml.Node {
	var n yaml.Node
	_ = n.Encode(e) // strings cannot fail
	return &n
}

func scalar(text string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
}
