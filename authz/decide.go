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
	OutsidePerson Reason = "outside_person"
	OutsideParams Reason = "outside_params" // from [Key.DecideParams]
	BesidePeople  Reason = "beside_people"
	OthersNotes   Reason = "others_notes"
	Secrets       Reason = "secrets"
	LeftToGateway Reason = "left_to_gateway" // which allows
)

// A Decision is a verdict and its grounds. The zero value refuses.
type Decision struct {
	Allow   bool
	Changes bool   // the method needs admin, pairing or approval rights, and does more than read
	Missing Scopes // the scope to name in a refusal, if one is missing
	Reason  Reason
	Message string // the reason in words, on a refusal
	Rule    string // the rule that decided, and where it was written

	// Method is the method's name if the policy names it exactly, and Index is
	// then its position in [Policy.Methods], from 1. Otherwise both are zero.
	Method string
	Index  int
}

// Decide says whether who may call the named method. It compares names
// exactly, does not allocate, and does not keep name.
func (p *Policy) Decide(who Principal, name []byte) (decision Decision) {
	method := p.named[string(name)]
	if method == nil {
		unnamed := p.resolve(name)
		method = &unnamed
	}
	decision.Method = method.name
	decision.Index = method.index
	decision.Rule = method.rule.origin
	decision.Changes = method.changes && who.Role != Node
	enforced := who.Scopes.Implied() & p.ceiling.Implied()
	switch {
	case !p.Admits(who.Role):
		decision.refuse(WrongRole, "role is not allowed here", "allowed roles")
	case method.deniedBy != "":
		decision.refuse(Denied, "method is denied by policy", method.deniedBy)
	case method.leftOutBy != "":
		decision.refuse(Denied, "method is not in the policy's allow list", method.leftOutBy)
	case who.Key != nil && p.keyRefuses(who.Key, name, method, &decision):
	case who.Role == Node && !method.rule.nodes:
		decision.refuse(WrongRole, "node role cannot access operator methods", decision.Rule)
	case who.Role != Node && who.Role != Operator:
		decision.refuse(WrongRole, "requires operator role", decision.Rule)
	case who.Role == Operator && !method.rule.operators:
		decision.refuse(WrongRole, "requires node role", decision.Rule)
	case who.Role == Node || method.rule.metBy(enforced):
		decision.Allow = true
		decision.Reason = Allowed
	case who.Key != nil && who.Key.Jobs > 0 && method.bound != nil && method.bound.Jobs && enforced&Write != 0:
		decision.Allow = true // the sidecar makes the call, with rights of its own
		decision.Reason = Allowed
		decision.Rule = "key jobs"
	case method.rule == p.fallback && p.leavesToGateway(name, enforced):
		decision.Allow = true
		decision.Reason = LeftToGateway
		decision.Rule = "advertised by the gateway, which judges it"
	default:
		decision.refuse(method.rule.reason, method.rule.message, decision.Rule)
		decision.Missing = method.rule.missing
		if method.rule.metBy(who.Scopes.Implied()) {
			decision.Rule = "scope ceiling"
		}
	}
	if who.Key != nil {
		p.Restrict(who.Key, name, &decision)
	}
	return decision
}

func (d *Decision) refuse(reason Reason, message, rule string) {
	d.Allow = false
	d.Reason = reason
	d.Message = message
	d.Rule = rule
}

func (r *rule) metBy(held Scopes) bool { return r.anyOf == 0 || r.anyOf&held != 0 }
