package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"methodgate/authz"
	"methodgate/internal/confine/targets"
	"methodgate/internal/report"
)

// An explanation is a verdict as explain prints it.
type explanation struct {
	Method       string         `json:"method"`
	Key          string         `json:"key,omitempty"`
	Role         authz.Role     `json:"role"`
	Scopes       []string       `json:"scopes"`
	Allowed      bool           `json:"allowed"`
	Decision     report.Outcome `json:"decision"`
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

func (q query) explain(method string) (explanation, error) {
	decision := q.decide(method, nil)
	spent, err := q.spentBudget(method)
	if err != nil {
		return explanation{}, misuse{error: err} // status 1 would read as a refusal
	}
	if decision.Allow && spent != nil {
		decision = spent.Decision("")
	}
	scopes := q.policy.Narrow(q.who.Scopes)
	explained := explanation{
		Method:       method,
		Role:         q.who.Role,
		Scopes:       scopes.Names(),
		Allowed:      decision.Allow,
		Decision:     report.Deny,
		Code:         decision.Reason,
		Reason:       decision.Message,
		MissingScope: decision.Missing.String(),
		Rule:         decision.Rule,
	}
	if decision.Allow {
		explained.Decision = report.Allow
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
	if !decision.Allow && q.decideIfAdvertised(method, nil).Reason == authz.LeftToGateway {
		explained.IfAdvertised = authz.LeftToGateway
	}
	return explained, nil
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
		explained, err := query.explain(args[0])
		if err != nil {
			return err
		}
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
		methods := slices.DeleteFunc(query.policy.Methods(), func(method string) bool { return !query.decide(method, nil).Allow })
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
