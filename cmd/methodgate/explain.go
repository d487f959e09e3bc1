package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/internal/confine/targets"
	"methodgate/proxy"
)

// A query is who explain and methods ask about.
type query struct {
	policy *authz.Policy
	who    authz.Principal
	user   string // of a per-user key; may be empty
}

// queryFlags declares the flags that name a caller, and returns what reads them.
func (p process) queryFlags(cmd *cobra.Command) func() (query, error) {
	role := cmd.Flags().String("role", "", "the caller's `ROLE`: operator (the default) or node")
	scopes := cmd.Flags().String("scopes", "", "the caller's scopes `A,B`, such as read or operator.write")
	key := cmd.Flags().String("key", "", "the `NAME` of the caller's key, in place of those two")
	user := cmd.Flags().String("user", "", "the `NAME` of one of that key's users")
	completeFlag(cmd, "key", p.keyNames)
	completeFlag(cmd, "role", oneOfWords("operator", "node"))
	file := fileFlag(cmd)
	return func() (query, error) {
		loaded, err := loadPolicy(p.withFile(*file))
		if err != nil {
			return query{}, misuse{error: err} // status 1 would read as a refusal
		}
		who, err := principal(loaded, *role, *scopes, *key)
		if err != nil {
			return query{}, misuse{error: err}
		}
		if *user != "" && (who.Key == nil || who.Key.Sessions != authz.PerUser) {
			return query{}, misused("--user needs --key, with a key that has sessions: per-user")
		}
		if *user != "" && hasGroupRules(who.Key) {
			p.warn("only the provider knows a person's groups, so this leaves out the key's rules for groups")
		}
		return query{policy: loaded.policy.Load(), who: who, user: *user}, nil
	}
}

func hasGroupRules(key *authz.Key) bool {
	return key.SignIn != nil && slices.ContainsFunc(key.Users, func(rule authz.UserRule) bool { return rule.Match.Group() != "" })
}

func principal(loaded *setup, role, scopes, keyName string) (who authz.Principal, err error) {
	if keyName != "" {
		if role != "" || scopes != "" {
			return who, errors.New("a key has its own role and scopes: give --key alone")
		}
		key, err := loaded.keyNamed(keyName)
		if err != nil {
			return who, errors.New("--key: METHODGATE_POLICY_FILE has no key with that name")
		}
		return principalOf(key), nil
	}
	who.Role, err = authz.ParseRole(cmp.Or(role, string(authz.Operator)))
	if err != nil {
		return who, fmt.Errorf("--role: %w", err)
	}
	who.Scopes, err = parseScopes(strings.Join(fullScopes(split(scopes)), ","))
	if err != nil {
		return who, fmt.Errorf("--scopes: %w", err)
	}
	return who, nil
}

func principalOf(key *authz.Key) authz.Principal {
	return authz.Principal{Role: key.Role, Scopes: key.Scopes, Key: key}
}

// decideIfAdvertised is decide at a gateway that advertises the method, to which the profile auto may leave it.
func (q query) decideIfAdvertised(method string) authz.Decision {
	q.policy = q.policy.LeaveToGateway(q.policy.Unlisted([]string{method}), q.policy.Narrow(q.who.Scopes))
	return q.decide(method)
}

// decide adds the one thing that the sidecar settles at the handshake.
func (q query) decide(method string) authz.Decision {
	if key := q.who.Key; key != nil && key.Expired(time.Now()) {
		return authz.Decision{Reason: proxy.BadKey, Message: "the key has expired", Rule: "key " + key.Name + " expires"}
	}
	if limits := q.limits(); limits != nil && limits.Blocked {
		return authz.Decision{Reason: proxy.Blocked, Message: "this user is blocked", Rule: fmt.Sprintf("key users %q", limits.Match)}
	}
	return q.policy.Decide(q.who, []byte(method))
}

// limits returns the user's, or nil if the query names none.
func (q query) limits() *ruleSummary {
	if q.user == "" {
		return nil
	}
	user := userOf(q.who.Key, q.user)
	limits := summarizeRule("", q.who.Key.LimitsFor(user))
	if rule := q.who.Key.RuleFor(user); rule != nil {
		limits.Match = rule.Match
	}
	return &limits
}

// An explanation is a verdict as explain prints it.
type explanation struct {
	Method       string         `json:"method"`
	Key          string         `json:"key,omitempty"`
	Role         authz.Role     `json:"role"`
	Scopes       []string       `json:"scopes"`
	Allowed      bool           `json:"allowed"`
	Decision     proxy.Outcome  `json:"decision"`
	Code         authz.Reason   `json:"code"`
	Reason       string         `json:"reason,omitempty"`
	MissingScope string         `json:"missingScope,omitempty"`
	Rule         string         `json:"rule"`
	Agent        string         `json:"agent,omitempty"`
	Sessions     authz.Sessions `json:"sessions,omitempty"`
	OpenAI       bool           `json:"openai,omitempty"`
	Budget       string         `json:"budget,omitempty"`
	Models       []string       `json:"models,omitempty"`
	User         *ruleSummary   `json:"user,omitempty"`
	IfAdvertised authz.Reason   `json:"ifAdvertised,omitempty"`

	Params map[string][]string `json:"params,omitempty"` // each value as JSON
}

func (q query) explain(method string) explanation {
	decision := q.decide(method)
	scopes := q.policy.Narrow(q.who.Scopes)
	explained := explanation{
		Method:       method,
		Role:         q.who.Role,
		Scopes:       scopes.Names(),
		Allowed:      decision.Allow,
		Decision:     proxy.Deny,
		Code:         decision.Reason,
		Reason:       decision.Message,
		MissingScope: decision.Missing.String(),
		Rule:         decision.Rule,
	}
	if decision.Allow {
		explained.Decision = proxy.Allow
	}
	if key := q.who.Key; key != nil {
		explained.Key = key.Name
		explained.Agent = key.Agent
		explained.OpenAI = key.OpenAI
		explained.Budget = key.Budgets.String()
		explained.Models = key.Models
		explained.User = q.limits()
		explained.Params = key.Params()[method]
		if key.Personal() {
			explained.Sessions = key.Sessions
		}
	}
	// No gateway is asked, so the verdict is for a method that it does not advertise.
	if !decision.Allow && q.decideIfAdvertised(method).Allow {
		explained.IfAdvertised = authz.LeftToGateway
	}
	return explained
}

func (e explanation) String() string {
	if !e.Allowed {
		text := "refused: " + e.Method + "\nreason: " + e.Reason + "\nrule: " + e.Rule + "\n"
		if e.IfAdvertised != "" {
			text += "if the gateway advertises it: left to the gateway, which judges it by the connection's scopes\n"
		}
		return text
	}
	text := "allowed: " + e.Method + "\nrule: " + e.Rule + "\n"
	if e.Params != nil {
		text += "params: only with " + describeFields(e.Params) + "\n"
	}
	if e.Agent != "" {
		text += "agent: " + e.Agent + " only; params that name another are refused\n"
	}
	if e.Sessions != "" {
		text += "sessions: " + string(e.Sessions) + "; it reaches only the caller's own\n"
	}
	if row := targets.Lookup([]byte(e.Method)); row != nil && row.Runs {
		if e.Budget != "" {
			text += "budget: " + e.Budget + "\n"
		}
		if e.Models != nil && e.User == nil {
			text += "models: " + strings.Join(e.Models, ", ") + " only\n"
		}
	}
	if e.User != nil {
		text += "user: " + e.User.String() + "\n"
	}
	if e.OpenAI && e.Method == "chat.send" {
		text += "openai: the key also works on /v1/chat/completions and /v1/responses\n"
	}
	return text
}

func (p process) explainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "explain METHOD",
		Short:   "Show whether a method is allowed, and by which rule",
		Long:    "Show a verdict and its rule. It exits 0 if the method is allowed, and 1 if it is refused.",
		Example: "  methodgate explain chat.send --key kiosk\n  methodgate explain config.get --scopes read --json",

		ValidArgsFunction: p.methodOperand,
	}
	readQuery := p.queryFlags(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		query, err := readQuery()
		if err != nil {
			return err
		}
		explained := query.explain(args[0])
		if *asJSON {
			err = printJSON(p.stdout, explained)
		} else {
			_, err = fmt.Fprint(p.stdout, explained)
		}
		if err == nil && !explained.Allowed {
			return errRefused
		}
		return err
	}
	return cmd
}

func (p process) methodsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "methods",
		Short:   "List the methods that a caller may use",
		Example: "  methodgate methods --key kiosk\n  methodgate methods --role node --json",
	}
	readQuery := p.queryFlags(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		query, err := readQuery()
		if err != nil {
			return err
		}
		methods := slices.DeleteFunc(query.policy.Methods(), func(method string) bool { return !query.decide(method).Allow })
		if *asJSON {
			return printJSON(p.stdout, methods)
		}
		for _, method := range methods {
			fmt.Fprintln(p.stdout, method)
		}
		return nil
	}
	return cmd
}
