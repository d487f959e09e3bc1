package main

import (
	"fmt"

	"methodgate/authz"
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
			if decision := asked.decideIfAdvertised(method, test.Params); !decision.Allow {
				const text = "%s: %s should be allowed %s, and is refused: %s; rule: %s"
				failures = append(failures, fmt.Sprintf(text, test.Origin, caller, method, decision.Message, decision.Rule))
			}
		}
		for _, method := range test.Deny {
			if decision := asked.decideIfAdvertised(method, test.Params); decision.Allow {
				const text = "%s: %s should be refused %s, and is allowed; rule: %s"
				failures = append(failures, fmt.Sprintf(text, test.Origin, caller, method, decision.Rule))
			}
		}
	}
	return failures
}

// warnOfTests is for a command that has changed the policy, which no test may prevent.
func (p process) warnOfTests(policy *authz.Policy) {
	for _, failure := range failedTests(policy) {
		p.warn(failure)
	}
}
