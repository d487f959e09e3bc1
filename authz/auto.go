package authz

import (
	"slices"
	"strings"
)

// Unlisted returns those of a gateway's advertised methods that the [Auto]
// profile may leave to it. With any other profile there are none.
func (p *Policy) Unlisted(advertised []string) []string {
	var unlisted []string
	for i := 0; p.auto && i < len(advertised); i++ {
		if p.profile[advertised[i]] == nil {
			unlisted = append(unlisted, strings.Clone(advertised[i]))
		}
	}
	return unlisted
}

// LeaveToGateway returns the policy for one connection: unlisted is what
// [Policy.Unlisted] returned for its gateway, and held the scopes that the
// gateway gave it. Such a method is then allowed with the reason [LeftToGateway],
// provided that the gateway holds the connection to no more than the policy does.
func (p *Policy) LeaveToGateway(unlisted []string, held Scopes) *Policy {
	if !p.auto || len(unlisted) == 0 {
		return p
	}
	view := *p
	view.unlisted = unlisted
	view.heldAtGateway = held.Implied()
	return &view
}

func (p *Policy) leavesToGateway(name []byte, enforced Scopes) bool {
	return p.heldAtGateway&^enforced == 0 && slices.Contains(p.unlisted, string(name))
}
