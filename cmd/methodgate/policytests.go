package main

import (
	"cmp"
	"fmt"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/confine/people"
	"methodgate/internal/confine/targets"
)

// failedTests runs the policy file's tests, and returns a line for each method that was not judged as expected.
func failedTests(policy *authz.Policy) (failures []string) {
	for _, test := range policy.Tests() {
		asked := query{policy: policy, who: authz.Principal{Role: test.Role, Scopes: test.Scopes}}
		caller := fmt.Sprintf("role %s with scopes [%s]", test.Role, test.Scopes)
		if test.Key != "" {
			caller = fmt.Sprintf("key %q", test.Key)
			key := policy.KeyNamed(test.Key)
			if key == nil {
				failures = append(failures, fmt.Sprintf("%s: there is no %s", test.Origin, caller))
				continue
			}
			asked.who = principalOf(key)
		}
		for _, method := range test.Allow {
			if decision := asked.decideCall(method, test.Params); !decision.Allow {
				const text = "%s: %s should be allowed %s, and is refused: %s; rule: %s"
				failures = append(failures, fmt.Sprintf(text, test.Origin, caller, method, decision.Message, decision.Rule))
			}
		}
		for _, method := range test.Deny {
			if decision := asked.decideCall(method, test.Params); decision.Allow {
				const text = "%s: %s should be refused %s, and is allowed; rule: %s"
				failures = append(failures, fmt.Sprintf(text, test.Origin, caller, method, decision.Rule))
			}
		}
	}
	return failures
}

// decideCall judges a call as far as can be done without a gateway. With no params, it judges the method alone.
func (q query) decideCall(method string, params []byte) authz.Decision {
	decision := q.decideIfAdvertised(method)
	key := q.who.Key
	if !decision.Allow || key == nil || params == nil {
		return decision
	}
	if narrowed := key.DecideParams([]byte(method), params); !narrowed.Allow {
		return narrowed
	}
	row := targets.Lookup([]byte(method))
	if key.Agent == "" || row == nil {
		return decision
	}
	neverHeard := func(string) bool { return false }
	if _, refused := q.confinement().Request(row, params, neverHeard); refused != nil {
		return authz.Decision{Reason: refused.Reason, Message: refused.Message, Rule: cmp.Or(refused.Rule, confine.Rule)}
	}
	return decision
}

func (q query) confinement() *confine.Confinement {
	key := q.who.Key
	if key.Personal() {
		return confine.ForPerson(key.Agent, people.New(key.Device, q.user), "").WithModels(key.Models)
	}
	return confine.New(key.Agent, key.Device, confine.CompanyOf(key, q.policy)).WithModels(key.Models)
}

// warnOfTests is for a command that has changed the policy, which no test may prevent.
func (p process) warnOfTests(policy *authz.Policy) {
	for _, failure := range failedTests(policy) {
		p.warn(failure)
	}
}
