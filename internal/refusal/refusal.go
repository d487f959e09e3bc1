// Package refusal describes why a request is refused. Each step makes a [Refusal], and
// each wire encodes it in its own way.
package refusal

import (
	"cmp"
	"time"

	"methodgate/authz"
)

// A Refusal says why a call goes no further. It holds no params and no credential.
type Refusal struct {
	Kind    Kind
	Reason  authz.Reason // for the record
	Message string       // for the caller, and the record
	Rule    string       // for the record; empty if it is the one that the policy named

	Missing authz.Scopes  // the scope that would have let the call through, if any
	Wait    time.Duration // until it is worth trying again; 0 if that is not known
	Renews  time.Time     // of a spent budget; zero for any other refusal

	// ForPerson says that the message is a whole sentence for whoever is chatting. It is sent as it is, and shown in the chat.
	ForPerson bool
	// Shown, if set, is what the Control UI is told in place of the message.
	Shown string
}

func (r *Refusal) Error() string { return r.Message }

// OnlyTheOwner is how the Control UI of a bound key is refused a method.
const OnlyTheOwner = "Only the gateway's owner can see or change this."

// HTTPMessage returns the message as an answer on HTTP has it.
func (r *Refusal) HTTPMessage() string {
	if !r.ForPerson && (r.Kind == Forbidden || r.Kind == Unauthenticated) {
		return "unauthorized: " + r.Message
	}
	return r.Message
}

// By names the rule that refuses, and returns r.
func (r *Refusal) By(rule string) *Refusal {
	r.Rule = rule
	return r
}

// A Kind tells the caller what to do next. The kinds have HTTP's numbers, which are the finer of the two wires'.
type Kind int

// The kinds.
const (
	Invalid         Kind = 400
	Unauthenticated Kind = 401
	Forbidden       Kind = 403
	NotFound        Kind = 404
	TooSlow         Kind = 408
	Conflict        Kind = 409
	TooLarge        Kind = 413
	WrongVersion    Kind = 426
	TooMany         Kind = 429
	BadGateway      Kind = 502
	Unavailable     Kind = 503
)

// New returns a refusal that says nothing of trying again.
func New(kind Kind, reason authz.Reason, message string) *Refusal {
	return &Refusal{Kind: kind, Reason: reason, Message: message}
}

// Forbid refuses what the caller may not do.
func Forbid(reason authz.Reason, message string) *Refusal { return New(Forbidden, reason, message) }

// Throttle refuses a caller who must wait, by their own doing.
func Throttle(reason authz.Reason, message string, wait time.Duration) *Refusal {
	return &Refusal{Kind: TooMany, Reason: reason, Message: message, Wait: wait}
}

// Postpone refuses what cannot be done now, and may be possible in a second.
func Postpone(reason authz.Reason, message string) *Refusal {
	return &Refusal{Kind: Unavailable, Reason: reason, Message: message, Wait: time.Second}
}

// Of returns the refusal in a decision that does not allow.
func Of(decision authz.Decision) *Refusal {
	refused := Forbid(decision.Reason, decision.Message).By(decision.Rule)
	refused.Missing = decision.Missing
	refused.ForPerson = decision.Reason == authz.OthersNotes
	return refused
}

// Decision is the reverse of [Of]. rule stands in if the refusal names none.
func (r *Refusal) Decision(rule string) authz.Decision {
	return authz.Decision{Reason: r.Reason, Message: r.Message, Rule: cmp.Or(r.Rule, rule), Missing: r.Missing}
}
