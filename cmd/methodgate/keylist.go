package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"methodgate/authz"
)

// A keySummary is what may be shown of a key.
type keySummary struct {
	Name    string     `json:"name"`
	Role    authz.Role `json:"role"`
	Scopes  []string   `json:"scopes"`
	Agent   string     `json:"agent,omitempty"`
	OpenAI  bool       `json:"openai"`
	Allow   []string   `json:"allow,omitzero"`
	Deny    []string   `json:"deny,omitempty"`
	Unlock  []string   `json:"unlock,omitempty"`
	Events  []string   `json:"events,omitzero"`
	Rate    string     `json:"rate,omitempty"`
	Expires time.Time  `json:"expires,omitzero"`
	Expired bool       `json:"expired"`
}

func summarize(key *authz.Key, now time.Time) keySummary {
	s := keySummary{
		Name:    key.Name,
		Role:    key.Role,
		Scopes:  key.Scopes.Names(),
		Agent:   key.Agent,
		OpenAI:  key.OpenAI,
		Rate:    key.Rate.String(),
		Expires: key.Expires.UTC(),
		Expired: key.Expired(now),
	}
	s.Allow, s.Deny, s.Unlock, s.Events = key.Lists()
	return s
}

// limits lists what narrows or widens the key, with at most longest names of each list.
func (s keySummary) limits(longest int) (limits []string) {
	for _, l := range []struct {
		field string
		names []string
	}{{field: "allow", names: s.Allow}, {field: "deny", names: s.Deny}, {field: "unlock", names: s.Unlock}, {field: "events", names: s.Events}} {
		if more := len(l.names) - longest; more > 0 {
			limits = append(limits, fmt.Sprintf("%s: %s and %d more", l.field, strings.Join(l.names[:longest], ", "), more))
		} else if l.names != nil {
			limits = append(limits, l.field+": "+cmp.Or(strings.Join(l.names, ", "), "none"))
		}
	}
	if s.Rate != "" {
		limits = append(limits, "rate: "+s.Rate)
	}
	if s.OpenAI {
		limits = append(limits, "openai: true")
	}
	return limits
}

func (s keySummary) expiry() string {
	switch {
	case s.Expires.IsZero():
		return "never"
	case s.Expired:
		return s.Expires.Format(time.RFC3339) + " (expired)"
	}
	return s.Expires.Format(time.RFC3339)
}

// describe says what one key may do, a field to a line.
func (s keySummary) describe() string {
	lines := []string{"role: " + string(s.Role)}
	if s.Role == authz.Operator {
		lines = append(lines, "scopes: "+cmp.Or(strings.Join(s.Scopes, ", "), "none"), "agent: "+cmp.Or(s.Agent, "any"))
	}
	return "  " + strings.Join(append(append(lines, s.limits(100)...), "expires: "+s.expiry()), "\n  ") + "\n"
}

func (p process) listKeys(args []string) error {
	flags := newFlags()
	file := flags.String("file", "", "")
	asJSON := flags.Bool("json", false, "")
	if _, err := parseFlags(flags, args, ""); err != nil {
		return err
	}
	s, err := p.keySettings(*file)
	if err != nil {
		return err
	}
	if err := s.watch(policyFile, "the policy file", s.applyPolicy, s.PolicyFile); err != nil {
		return err
	}
	keys := []keySummary{}
	for k := range s.policy.Load().Keys() {
		keys = append(keys, summarize(k, time.Now()))
	}
	if *asJSON {
		return json.NewEncoder(p.stdout).Encode(keys)
	}
	table := tabwriter.NewWriter(p.stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tROLE\tSCOPES\tAGENT\tEXPIRES\tLIMITS")
	for _, k := range keys {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", k.Name, k.Role, cmp.Or(strings.Join(k.Scopes, ","), "-"), cmp.Or(k.Agent, "-"),
			k.expiry(), cmp.Or(strings.Join(k.limits(3), "; "), "-"))
	}
	return table.Flush()
}
