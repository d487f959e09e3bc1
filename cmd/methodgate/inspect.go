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
	s, warnings, err := loadAndCheck(p.env)
	if err != nil {
		return err
	}
	policy := s.policy.Load()
	for _, warning := range warnings {
		p.warn(warning)
	}
	fmt.Fprintf(p.stdout, "ok (profile: %s, mode: %s, methods: %d, keys: %d, warnings: %d)\n", s.Profile, s.Mode, len(policy.Methods()), countKeys(policy), len(warnings))
	return nil
}

// A query is who explain and methods ask about.
type query struct {
	policy  *authz.Policy
	who     authz.Principal
	operand string
	json    bool
}

func (p process) parseQuery(args []string, operandName string) (q query, err error) {
	flags := newFlags()
	role, scopes, key := flags.String("role", "", ""), flags.String("scopes", "", ""), flags.String("key", "", "")
	flags.BoolVar(&q.json, "json", false, "")
	if q.operand, err = parseFlags(flags, args, operandName); err != nil {
		return q, err
	}
	s, err := loadPolicy(p.env)
	if err != nil {
		return q, misuse{err} // status 1 would read as a refusal
	}
	q.policy = s.policy.Load()
	if q.who, err = principal(q.policy, *role, *scopes, *key); err != nil {
		return q, misuse{err}
	}
	return q, nil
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
	if who.Role = authz.Operator; role != "" {
		if who.Role, err = authz.ParseRole(role); err != nil {
			return who, fmt.Errorf("--role: %w", err)
		}
	}
	if who.Scopes, err = parseScopes(scopes); err != nil {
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
	q, err := p.parseQuery(args, "METHOD")
	if err != nil {
		return err
	}
	d, outcome := q.decide(q.operand), proxy.Deny
	if d.Allow {
		outcome = proxy.Allow
	}
	client := proxy.Client{Key: q.who.Key, Role: q.who.Role, Scopes: q.policy.Narrow(q.who.Scopes)}
	key := cmp.Or(q.who.Key, &authz.Key{})
	// No gateway is asked, so the verdict is for a method that it does not advertise.
	advertised := q.policy.LeaveToGateway(q.policy.Unlisted([]string{q.operand}), client.Scopes)
	ifAdvertised := !d.Allow && d.Reason != proxy.BadKey && advertised.Decide(q.who, []byte(q.operand)).Allow
	switch {
	case q.json:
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
		}{q.operand, client.KeyName(), client.Role, client.Scopes.Names(), d.Allow, outcome, d.Reason, d.Message, d.Missing.String(), d.Rule, key.Agent, key.OpenAI, map[bool]authz.Reason{true: authz.LeftToGateway}[ifAdvertised]})
	case d.Allow:
		_, err = fmt.Fprintf(p.stdout, "allowed: %s\nrule: %s\n", q.operand, d.Rule)
	default:
		_, err = fmt.Fprintf(p.stdout, "refused: %s\nreason: %s\nrule: %s\n", q.operand, d.Message, d.Rule)
	}
	if ifAdvertised && !q.json {
		fmt.Fprintln(p.stdout, "if the gateway advertises it: left to the gateway, which judges it by the connection's scopes")
	}
	if key.Agent != "" && d.Allow && !q.json {
		fmt.Fprintf(p.stdout, "agent: %s only; params that name another are refused\n", key.Agent)
	}
	if key.OpenAI && d.Allow && !q.json && q.operand == "chat.send" {
		fmt.Fprintln(p.stdout, "openai: the key also works on /v1/chat/completions and /v1/responses")
	}
	if err == nil && !d.Allow {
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
