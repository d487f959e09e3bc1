package main

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/internal/confine/people"
)

// A keySummary is what may be shown of a key.
type keySummary struct {
	Name        string         `json:"name"`
	Role        authz.Role     `json:"role"`
	Scopes      []string       `json:"scopes"`
	Agent       string         `json:"agent,omitempty"`
	Sessions    authz.Sessions `json:"sessions,omitempty"`
	Budget      string         `json:"budget,omitempty"`
	UserBudget  string         `json:"user_budget,omitempty"`
	SignIn      []string       `json:"sign_in,omitempty"`
	Models      []string       `json:"models,omitempty"`
	Jobs        int            `json:"jobs,omitempty"`
	Users       []ruleSummary  `json:"users,omitempty"`
	OpenAI      bool           `json:"openai"`
	Trusted     bool           `json:"trusted,omitempty"`
	SharedToken bool           `json:"shared_token,omitempty"`
	GraceEnds   time.Time      `json:"grace_ends,omitzero"` // of the earlier secret that works longest
	Allow       []string       `json:"allow,omitzero"`
	Deny        []string       `json:"deny,omitempty"`
	Unlock      []string       `json:"unlock,omitempty"`
	Events      []string       `json:"events,omitzero"`
	Rate        string         `json:"rate,omitempty"`
	UserRate    string         `json:"user_rate,omitempty"`
	Expires     time.Time      `json:"expires,omitzero"`
	Expired     bool           `json:"expired"`
	Note        string         `json:"note,omitempty"`
	Prefix      string         `json:"prefix,omitempty"` // of a private key's sessions at the gateway
	Link        string         `json:"link,omitempty"`   // only of someone who has just been invited
	Secret      string         `json:"key,omitempty"`    // only of a key that has just been made

	Params map[string]map[string][]string `json:"params,omitempty"` // by method and field, each value as JSON
}

// A ruleSummary is one of a key's rules for users, or what a user is held to.
type ruleSummary struct {
	Match   authz.Match `json:"match,omitempty"`
	Blocked bool        `json:"blocked,omitempty"`
	Budget  string      `json:"budget,omitempty"`
	Rate    string      `json:"rate,omitempty"`
	Models  []string    `json:"models,omitempty"`
}

func summarizeRule(match authz.Match, limits authz.Limits) ruleSummary {
	return ruleSummary{
		Match:   match,
		Blocked: limits.Blocked,
		Budget:  limits.Budgets.String(),
		Rate:    limits.Rate.String(),
		Models:  limits.Models,
	}
}

func (r ruleSummary) String() string {
	if r.Blocked {
		return "blocked"
	}
	var parts []string
	for _, part := range [][2]string{{"budget", r.Budget}, {"rate", r.Rate}, {"models", strings.Join(r.Models, ", ")}} {
		if part[1] != "" {
			parts = append(parts, part[0]+" "+part[1])
		}
	}
	return cmp.Or(strings.Join(parts, "; "), "no limits of their own")
}

func summarize(key *authz.Key, now time.Time) keySummary {
	s := keySummary{
		Name:        key.Name,
		Role:        key.Role,
		Scopes:      key.Scopes.Names(),
		Agent:       key.Agent,
		Budget:      key.Budgets.String(),
		UserBudget:  key.UserBudgets.String(),
		Models:      key.Models,
		Jobs:        key.Jobs,
		OpenAI:      key.OpenAI,
		Trusted:     key.Trusted,
		SharedToken: key.SharedToken,
		Rate:        key.Rate.String(),
		UserRate:    key.UserRate.String(),
		Expires:     key.Expires.UTC(),
		Expired:     key.Expired(now),
		Note:        key.Note,
		Params:      key.Params(),
	}
	if key.Personal() {
		s.Sessions = key.Sessions
	}
	for _, old := range key.Previous {
		if old.Until.After(now) && old.Until.After(s.GraceEnds) {
			s.GraceEnds = old.Until.UTC()
		}
	}
	for _, match := range key.SignIn {
		s.SignIn = append(s.SignIn, string(match))
	}
	for _, rule := range key.Users {
		s.Users = append(s.Users, summarizeRule(rule.Match, rule.Limits))
	}
	s.Allow, s.Deny, s.Unlock, s.Events = key.Lists()
	return s
}

// limits lists what narrows or widens the key, with at most longest names of each list.
func (s keySummary) limits(longest int) (limits []string) {
	list := func(field string, names []string) {
		if more := len(names) - longest; more > 0 {
			limits = append(limits, fmt.Sprintf("%s: %s and %d more", field, strings.Join(names[:longest], ", "), more))
		} else if names != nil {
			limits = append(limits, field+": "+cmp.Or(strings.Join(names, ", "), "none"))
		}
	}
	text := func(field, value string) {
		if value != "" {
			limits = append(limits, field+": "+value)
		}
	}
	text("sessions", string(s.Sessions))
	list("sign_in", s.SignIn)
	text("budget", s.Budget)
	text("user_budget", s.UserBudget)
	list("models", s.Models)
	if s.Jobs > 0 {
		text("jobs", strconv.Itoa(s.Jobs))
	}
	var rules []string
	for _, rule := range s.Users {
		rules = append(rules, fmt.Sprintf("%q (%s)", rule.Match, rule))
	}
	list("users", rules)
	list("allow", s.Allow)
	var narrowed []string
	for _, method := range slices.Sorted(maps.Keys(s.Params)) {
		narrowed = append(narrowed, method+" ("+describeFields(s.Params[method])+")")
	}
	list("params", narrowed)
	list("deny", s.Deny)
	list("unlock", s.Unlock)
	list("events", s.Events)
	text("rate", s.Rate)
	text("user_rate", s.UserRate)
	if s.OpenAI {
		limits = append(limits, "openai: true")
	}
	if s.Trusted {
		limits = append(limits, "trusted: true")
	}
	if s.SharedToken {
		limits = append(limits, "shared_token: true")
	}
	if !s.GraceEnds.IsZero() {
		limits = append(limits, "an earlier secret works until "+s.GraceEnds.Format(time.RFC3339))
	}
	return limits
}

// describeFields writes out the rules for one method's params.
func describeFields(rules map[string][]string) string {
	var parts []string
	for _, field := range slices.Sorted(maps.Keys(rules)) {
		parts = append(parts, field+" "+cmp.Or(strings.Join(rules[field], " or "), "absent"))
	}
	return strings.Join(parts, ", ")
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
	lines = append(lines, s.limits(math.MaxInt)...)
	lines = append(lines, "expires: "+s.expiry())
	if s.Prefix != "" {
		lines = append(lines, "prefix: "+s.Prefix)
	}
	if s.Note != "" {
		lines = append(lines, "note: "+s.Note)
	}
	return "  " + strings.Join(lines, "\n  ") + "\n"
}

func (p process) keyListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "Show all keys",
		Long:    "Show each key's role, scopes, limits and expiry. No secret is shown.",
		Example: "  methodgate key list\n  methodgate key list --json",
	}
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		loaded, err := p.loadKeys(*file)
		if err != nil {
			return err
		}
		keys := []keySummary{}
		for key := range loaded.policy.Load().Keys() {
			keys = append(keys, summarize(key, time.Now()))
		}
		if *asJSON {
			return printJSON(p.stdout, keys)
		}
		table := tabwriter.NewWriter(p.stdout, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "NAME\tROLE\tSCOPES\tAGENT\tEXPIRES\tLIMITS")
		for _, key := range keys {
			scopes := cmp.Or(strings.Join(key.Scopes, ","), "-")
			limits := cmp.Or(strings.Join(key.limits(3), "; "), "-")
			fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", key.Name, key.Role, scopes, cmp.Or(key.Agent, "-"), key.expiry(), limits)
		}
		return table.Flush()
	}
	return cmd
}

func (p process) keyShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show NAME",
		Short:   "Show one key's fields",
		Long:    "Show all of one key's fields. Its secret is not stored, and cannot be shown.",
		Example: "  methodgate key show kiosk",

		ValidArgsFunction: p.keyOperand,
	}
	file := fileFlag(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		loaded, err := p.loadKeys(*file)
		if err != nil {
			return err
		}
		return p.showKey(loaded, args[0], *asJSON)
	}
	return cmd
}

func (p process) showKey(loaded *setup, name string, asJSON bool) error {
	key, err := loaded.keyNamed(name)
	if err != nil {
		return err
	}
	defer p.warnAbout(key, loaded.policy.Load())
	summary := summarize(key, time.Now())
	if key.Sessions == authz.Private {
		summary.Prefix = people.New(key.Device, "").String()
	}
	if asJSON {
		return printJSON(p.stdout, summary)
	}
	_, err = fmt.Fprint(p.stdout, key.Name+"\n"+summary.describe())
	return err
}

// showSecret prints a new key alone on standard output, and the rest on standard error.
func (p process) showSecret(loaded *setup, secret string, asJSON bool) error {
	signal.Ignore(syscall.SIGPIPE) // which would end the process with nothing said
	policy := loaded.policy.Load()
	key := policy.Key(authz.HashKey(secret))
	summary := summarize(key, time.Now())
	fmt.Fprint(p.stderr, summary.describe(), loaded.howToUse(key, policy))
	for _, caution := range cautions(key, policy) {
		fmt.Fprintln(p.stderr, "note:", caution)
	}
	p.warnAbout(key, policy)
	summary.Secret = secret
	return p.printSecret(summary, secret, asJSON)
}

// printSecret prints a new key's summary as JSON, or else a line that has the key in it.
func (p process) printSecret(summary keySummary, line string, asJSON bool) (err error) {
	signal.Ignore(syscall.SIGPIPE) // which would end the process with nothing said
	if asJSON {
		err = printJSON(p.stdout, summary)
	} else {
		_, err = fmt.Fprintln(p.stdout, line)
	}
	if err != nil {
		const lost = "the new key is in the policy, but is lost since it cannot be printed: %w\nget another with: methodgate key rotate %q"
		return fmt.Errorf(lost, err, summary.Name)
	}
	return nil
}

func (p process) warnAbout(key *authz.Key, policy *authz.Policy) {
	for _, warning := range policy.KeyWarnings(key, time.Now()) {
		p.warn(warning)
	}
}
