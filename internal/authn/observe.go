package authn

import (
	"methodgate/authz"
)

// This file is all that observe mode changes. Decisions are made as always. Then a
// refusal becomes a note, and nothing is narrowed.

// NewObserving returns an authority that only reports what a policy would refuse.
func NewObserving(policy *authz.Policy) *Authority {
	authority := New(policy)
	authority.open, _ = authz.NewPolicy(authz.Config{}) // the default profile exists
	return authority
}

// Observes reports whether what the policy refuses is only noted.
func (a *Authority) Observes() bool { return a.open != nil }

// Enforced returns the policy that narrows a connection's scopes and its hello-ok.
func (a *Authority) Enforced(policy *authz.Policy) *authz.Policy {
	if a.open != nil {
		return a.open
	}
	return policy
}

// Ceiling returns the most that the gateway is told to grant.
func (a *Authority) Ceiling() authz.Scopes { return a.Enforced(a.Policy()).Ceiling() }
