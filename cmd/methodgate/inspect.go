package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"methodgate/authz"
	"methodgate/proxy"
)

// check loads all that the sidecar would, and warns of likely mistakes.
func (p process) check() error {
	s, err := load(p.env)
	if err != nil {
		return err
	}
	if _, err := proxy.New(s.proxyConfig()); err != nil {
		return err
	}
	policy := s.policy.Load()
	warnings := slices.Concat(s.warnings, policy.Warnings(time.Now()))
	for _, warning := range warnings {
		fmt.Fprintln(p.stderr, "warning:", warning)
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
		}{q.operand, client.KeyName(), client.Role, client.Scopes.Names(), d.Allow, outcome, d.Reason, d.Message, d.Missing.String(), d.Rule})
	case d.Allow:
		_, err = fmt.Fprintf(p.stdout, "allowed: %s\nrule: %s\n", q.operand, d.Rule)
	default:
		_, err = fmt.Fprintf(p.stdout, "refused: %s\nreason: %s\nrule: %s\n", q.operand, d.Message, d.Rule)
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
