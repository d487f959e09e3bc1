package admit

import (
	"cmp"
	"slices"
	"strings"

	"methodgate/authz"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// This file turns a decision into its outcome, which observe mode can change, and records that.

// reconsider looks at a request that the policy refuses.
func (g *Gate) reconsider(request *Request, decision *Decision) {
	caller := request.Caller
	switch {
	case g.config.Auth.Observes():
		// Nothing stands behind a handler, so observe mode does not open one.
		decision.Action = Forward
		if request.HTTP == nil {
			decision.refuseIf(g.CheckRate(caller))
		}
	case request.HTTP != nil:
		// A closed route refuses a right guess in other words than a wrong one, so that counts too.
		isWrongGuess := caller == nil && request.HTTP.couldGuessSharedToken()
		if isWrongGuess || request.HTTP.HasSecret && decision.Refusal.Reason == report.BadKey {
			decision.refuseIf(g.WrongKey(request.Event.Client.Addr))
		}
	case !isOwnersOnly(request, decision):
	case request.HasStub:
		decision.Action = Stub
		decision.Refusal = nil
		decision.Grounds.Allow = true
		decision.Grounds.Reason = report.AnsweredForUI
		decision.Grounds.Message = ""
		decision.Grounds.Rule = "Control UI"
		decision.refuseIf(g.CheckRate(caller))
	default:
		decision.Refusal.Shown = refusal.OnlyTheOwner // with no missing scope, for which the UI would offer to ask
	}
}

// showPlainly has a bound key's Control UI told one sentence for what it may not do. The record names the field.
func showPlainly(request *Request, decision *Decision) {
	refused := decision.Refusal
	isBoundUI := request.HTTP == nil && request.Caller.InBrowser && request.Caller.Confinement != nil
	if !isBoundUI || refused.Kind != refusal.Forbidden || refused.ForPerson || refused.Shown != "" {
		return
	}
	refused.Shown = strings.ToUpper(refused.Message[:1]) + refused.Message[1:] + "."
	if refused.Reason == authz.OutsideParams || strings.HasPrefix(refused.Message, "params") {
		refused.Shown = refusal.OnlyTheOwner
	}
}

// isOwnersOnly reports whether the policy has refused a bound key's Control UI a whole method.
func isOwnersOnly(request *Request, decision *Decision) bool {
	isBoundUI := request.Caller.InBrowser && request.Caller.Confinement != nil
	return isBoundUI && !decision.Grounds.Allow && !decision.Refusal.ForPerson
}

// observeCredentials leaves a request its credentials in observe mode, since to remove one is to refuse it.
func (g *Gate) observeCredentials(request *Request, decision *Decision) {
	if g.config.Auth.Observes() && decision.Credentials != KeepCredentials && request.HTTP.WouldLoseCredentials(decision.Credentials) {
		decision.Credentials = KeepCredentials
		decision.Refusal = refusal.Forbid(decision.Grounds.Reason, "its credentials would be removed")
	}
}

// refuseUnlessObserving takes a budget's refusal, if any, and reports whether that is enforced.
func (g *Gate) refuseUnlessObserving(decision *Decision, refused *refusal.Refusal) bool {
	if g.config.Observe {
		decision.Refusal = cmp.Or(decision.Refusal, refused)
		return false
	}
	return decision.refuseIf(refused)
}

// record reports the outcome of a request.
func (g *Gate) record(request *Request, decision *Decision) {
	event := request.Event
	event.Outcome = report.Allow
	event.Decision = decision.Grounds
	if refused := decision.Refusal; refused != nil {
		if refused.Shown != "" && !request.Connection.isFirstRefusal(decision.Grounds.Index) {
			return
		}
		event.Routine = refused.Shown != ""
		showPlainly(request, decision)
		outcome := report.WouldDeny
		if decision.Action == Refuse {
			outcome = report.Deny
		}
		event.Refuse(outcome, refused)
	}
	g.config.Report.Record(event)
}

// isFirstRefusal takes the index of a method. The Control UI makes many such calls on its own, so each is recorded once.
func (c *Connection) isFirstRefusal(index int) bool {
	const maxRecorded = 128
	if c == nil || index == 0 {
		return true
	}
	if slices.Contains(c.recorded, index) {
		return false
	}
	if len(c.recorded) < maxRecorded {
		c.recorded = append(c.recorded, index)
	}
	return true
}

// Connect judges the role and the scopes that a connection has, or asks for. In observe mode enforced is false.
func (g *Gate) Connect(who authz.Principal) (refused *refusal.Refusal, enforced bool) {
	auth := g.config.Auth
	switch {
	case !auth.Policy().Admits(who.Role):
		refused = refusal.Forbid(authz.WrongRole, "role is not allowed here")
	case who.Key == nil && who.Scopes&^auth.Policy().Ceiling().Implied() != 0:
		// The gateway's events and its handlers' own checks would go by the wider grant.
		const problem = "this gateway ignores the ceiling, and has granted more than METHODGATE_MAX_SCOPES: use a key, or ask for less"
		refused = refusal.Forbid(report.OverCeiling, problem)
		g.config.Report.CeilingIgnored()
	}
	return refused, refused != nil && !auth.Observes()
}
