package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/proxy"
)

// loadAndCheck loads all that the sidecar would, and lists likely mistakes.
func loadAndCheck(environ map[string]string) (_ *setup, warnings []string, err error) {
	s, err := load(environ)
	if err != nil {
		return nil, nil, err
	}
	_, err = proxy.New(s.proxyConfig())
	return s, slices.Concat(s.warnings, s.policy.Load().Warnings(time.Now())), err
}

func (p process) check() error {
	setup, warnings, err := loadAndCheck(p.env)
	if err != nil {
		return err
	}
	policy := setup.policy.Load()
	for _, warning := range warnings {
		p.warn(warning)
	}
	fmt.Fprintf(p.stdout, "ok (profile: %s, mode: %s, methods: %d, keys: %d, warnings: %d)\n", setup.Profile, setup.Mode,
		len(policy.Methods()), countKeys(policy), len(warnings))
	return nil
}

// A query is who explain and methods ask about.
type query struct {
	policy  *authz.Policy
	who     authz.Principal
	operand string
	json    bool
}

func (p process) parseQuery(args []string, operandName string) (asked query, err error) {
	flags := newFlags()
	role := flags.String("role", "", "")
	scopes := flags.String("scopes", "", "")
	key := flags.String("key", "", "")
	flags.BoolVar(&asked.json, "json", false, "")
	asked.operand, err = parseFlags(flags, args, operandName)
	if err != nil {
		return asked, err
	}
	s, err := loadPolicy(p.env)
	if err != nil {
		return asked, misuse{error: err} // status 1 would read as a refusal
	}
	asked.policy = s.policy.Load()
	asked.who, err = principal(asked.policy, *role, *scopes, *key)
	if err != nil {
		return asked, misuse{error: err}
	}
	return asked, nil
}

func principal(policy *authz.Policy, role, scopes, keyName string) (who authz.Principal, err error) {
	if keyName != "" {
		if role != "" || scopes != "" {
			return who, errors.New("a key has its own role and scopes: give --key alone")
		}
		for k := range policy.Keys() {
			if k.Name == keyName {
				return authz.Principal{Role: k.Role, Scopes: k.Scopes, Key: k}, nil
			}
		}
		return who, errors.New("--key: METHODGATE_POLICY_FILE has no key with that name")
	}
	who.Role = authz.Operator
	if role != "" {
		who.Role, err = authz.ParseRole(role)
		if err != nil {
			return who, fmt.Errorf("--role: %w", err)
		}
	}
	who.Scopes, err = parseScopes(scopes)
	if err != nil {
		return who, fmt.Errorf("--scopes: %w", err)
	}
	return who, nil
}

// decide adds the one thing that the sidecar settles at the handshake.
func (q query) decide(method string) authz.Decision {
	if k := q.who.Key; k != nil && k.Expired(time.Now()) {
		return authz.Decision{Reason: proxy.BadKey, Message: "the key has expired", Rule: "key " + k.Name + " expires"}
	}
	return q.policy.Decide(q.who, []byte(method))
}

func (p process) explain(args []string) error {
	query, err := p.parseQuery(args, "METHOD")
	if err != nil {
		return err
	}
	decision := query.decide(query.operand)
	outcome := proxy.Deny
	if decision.Allow {
		outcome = proxy.Allow
	}
	client := proxy.Client{Key: query.who.Key, Role: query.who.Role, Scopes: query.policy.Narrow(query.who.Scopes)}
	key := cmp.Or(query.who.Key, &authz.Key{})
	// No gateway is asked, so the verdict is for a method that it does not advertise.
	advertised := query.policy.LeaveToGateway(query.policy.Unlisted([]string{query.operand}), client.Scopes)
	ifAdvertised := !decision.Allow && decision.Reason != proxy.BadKey &&
		advertised.Decide(query.who, []byte(query.operand)).Allow
	switch {
	case query.json:
		err = json.NewEncoder(p.stdout).Encode(struct {
			Method       string        `json:"method"`
			Key          string        `json:"key,omitempty"`
			Role         authz.Role    `json:"role"`
			Scopes       []string      `json:"scopes"`
			Allowed      bool          `json:"allowed"`
			Decision     proxy.Outcome `json:"decision"`
			Code         authz.Reason  `json:"code"`
			Reason       string        `json:"reason,omitempty"`
			MissingScope string        `json:"missingScope,omitempty"`
			Rule         string        `json:"rule"`
			Agent        string        `json:"agent,omitempty"`
			OpenAI       bool          `json:"openai,omitempty"`
			IfAdvertised authz.Reason  `json:"ifAdvertised,omitempty"`
		}{Method: query.operand, Key: client.KeyName(), Role: client.Role, Scopes: client.Scopes.Names(), Allowed: decision.Allow, Decision: outcome, Code: decision.Reason, Reason: decision.Message, MissingScope: decision.Missing.String(), Rule: decision.Rule, Agent: key.Agent, OpenAI: key.OpenAI, IfAdvertised: map[bool]authz.Reason{true: authz.LeftToGateway}[ifAdvertised]})
	case decision.Allow:
		_, err = fmt.Fprintf(p.stdout, "allowed: %s\nrule: %s\n", query.operand, decision.Rule)
	default:
		_, err = fmt.Fprintf(p.stdout, "refused: %s\nreason: %s\nrule: %s\n", query.operand, decision.Message, decision.Rule)
	}
	if ifAdvertised && !query.json {
		fmt.Fprintln(p.stdout, "if the gateway advertises it: left to the gateway, which judges it by the connection's scopes")
	}
	if key.Agent != "" && decision.Allow && !query.json {
		fmt.Fprintf(p.stdout, "agent: %s only; params that name another are refused\n", key.Agent)
	}
	if key.OpenAI && decision.Allow && !query.json && query.operand == "chat.send" {
		fmt.Fprintln(p.stdout, "openai: the key also works on /v1/chat/completions and /v1/responses")
	}
	if err == nil && !decision.Allow {
		return errRefused
	}
	return err
}

func (p process) methods(args []string) error {
	q, err := p.parseQuery(args, "")
	if err != nil {
		return err
	}
	methods := slices.DeleteFunc(q.policy.Methods(), func(m string) bool { return !q.decide(m).Allow })
	if q.json {
		return json.NewEncoder(p.stdout).Encode(methods)
	}
	for _, m := range methods {
		fmt.Fprintln(p.stdout, m)
	}
	return nil
}
