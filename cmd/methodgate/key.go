package main

import (
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"methodgate/authz"
)

// A keyEntry is a key as the policy file spells it.
type keyEntry struct {
	Name    string    `yaml:"name"`
	Hash    string    `yaml:"hash"`
	Role    string    `yaml:"role,omitempty"`
	Scopes  *[]string `yaml:"scopes,omitempty,flow"`
	Allow   *[]string `yaml:"allow,omitempty,flow"`
	Deny    *[]string `yaml:"deny,omitempty,flow"`
	Events  *[]string `yaml:"events,omitempty,flow"`
	Rate    string    `yaml:"rate,omitempty"`
	Expires string    `yaml:"expires,omitempty"`
}

// key makes a key, and prints it with its entry for the policy file.
func (p process) key(args []string) (err error) {
	if len(args) > 0 && (args[0] == "-h" || args[0] == "--help") {
		return flag.ErrHelp
	}
	if len(args) == 0 || args[0] != "new" {
		return misuse{errors.New("expected methodgate key new NAME --scopes operator.read")}
	}
	var entry keyEntry
	flags := newFlags()
	for name, list := range map[string]**[]string{"scopes": &entry.Scopes, "allow": &entry.Allow, "deny": &entry.Deny, "events": &entry.Events} {
		flags.Func(name, "", func(text string) error { *list = new(split(text)); return nil })
	}
	flags.StringVar(&entry.Role, "role", "", "")
	flags.StringVar(&entry.Rate, "rate", "", "")
	flags.StringVar(&entry.Expires, "expires", "", "")
	if entry.Name, err = parseFlags(flags, args[1:], "NAME"); err != nil {
		return err
	}
	if entry.Scopes == nil && entry.Role != string(authz.Node) {
		return misuse{errors.New("give the key its scopes; for example --scopes operator.read")}
	}

	var random [32]byte
	_, _ = rand.Read(random[:]) // documented never to fail
	key := authz.FormatKey(random)
	entry.Hash = authz.HashKey(key).String()
	var text strings.Builder
	encoder := yaml.NewEncoder(&text)
	encoder.SetIndent(2)
	if err := errors.Join(encoder.Encode(map[string][]keyEntry{"keys": {entry}}), encoder.Close()); err != nil {
		return err
	}
	// The policy file's own parser judges the flags, so the entry is sure to load.
	if _, err := authz.ParseFile("", []byte(text.String())); err != nil {
		return misuse{errors.New(regexp.MustCompile(`^:\d+: `).ReplaceAllString(err.Error(), ""))}
	}
	_, err = fmt.Fprintf(p.stdout, "The key, shown only this once:\n\n  %s\n\nIts entry for the policy file:\n\n%s", key, &text)
	return err
}
