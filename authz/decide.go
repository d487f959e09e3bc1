package authz

// A Reason classifies a decision. The values are few and fixed, so they can
// label a metric.
type Reason string

// The reasons that [Policy.Decide] gives.
const (
	Allowed       Reason = "allowed"
	WrongRole     Reason = "wrong_role"
	MissingScope  Reason = "missing_scope"
	UnknownMethod Reason = "unknown_method"
	Denied        Reason = "denied"
	NotInKey      Reason = "not_in_key"
	Credentials   Reason = "credentials"
	OutsideAgent  Reason = "outside_agent"
	LeftToGateway Reason = "left_to_gateway" // which allows
)

// A Decision is a verdict and its grounds. The zero value refuses.
type Decision struct {
	Allow   bool
	Missing Scopes // the scope to name in a refusal, if one is missing
	Reason  Reason
	Message string // the reason in words, on a refusal
	Rule    string // the rule that decided, and where it was written

	// Method is the method's name if the policy names it exactly, and Index is
	// then its place in [Policy.Methods], from 1. Otherwise both are zero.
	Method string
	Index  int
}

// Decide says whether who may call the named method. It compares names
// exactly, does not allocate, and does not keep name.
func (p *Policy) Decide(who Principal, name []byte) Decision {
	m := p.named[string(name)]
	if m == nil {
		unnamed := p.resolve(name)
		m = &unnamed
	}
	d := Decision{Method: m.name, Index: m.index, Rule: m.rule.origin}
	enforced := who.Scopes.Implied() & p.ceiling.Implied()
	switch {
	case !p.Admits(who.Role):
		d.refuse(WrongRole, "role is not allowed here", "allowed roles")
	case m.deniedBy != "":
		d.refuse(Denied, "method is denied by policy", m.deniedBy)
	case who.Key != nil && who.Key.refuses(name, m.guarded, &d):
	case who.Role == Node && !m.rule.nodes:
		d.refuse(WrongRole, "node role cannot access operator methods", d.Rule)
	case who.Role != Node && who.Role != Operator:
		d.refuse(WrongRole, "requires operator role", d.Rule)
	case who.Role == Operator && !m.rule.operators:
		d.refuse(WrongRole, "requires node role", d.Rule)
	case who.Role == Node || m.rule.metBy(enforced):
		d.Allow, d.Reason = true, Allowed
	case m.rule == p.fallback && p.leavesToGateway(name, enforced):
		d.Allow, d.Reason, d.Rule = true, LeftToGateway, "advertised by the gateway, which judges it"
	default:
		d.refuse(m.rule.reason, m.rule.message, d.Rule)
		d.Missing = m.rule.missing
		if m.rule.metBy(who.Scopes.Implied()) {
			d.Rule = "scope ceiling"
		}
	}
	return d
}

func (d *Decision) refuse(reason Reason, message, rule string) {
	d.Reason, d.Message, d.Rule = reason, message, rule
}

func (r *rule) metBy(held Scopes) bool { return r.anyOf == 0 || r.anyOf&held != 0 }
