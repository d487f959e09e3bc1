// Package authn answers who a client is: its address behind proxies, the credential that
// it holds, and the caller that follows. The socket and HTTP both ask here.
package authn

import (
	"cmp"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"methodgate/authz"
	"methodgate/internal/confine"
	"methodgate/internal/confine/people"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// An Authority holds the policy in force. It is safe for concurrent use.
type Authority struct {
	policy    atomic.Pointer[authz.Policy]
	open      *authz.Policy // with no limits; nil except in observe mode
	verifiers []Verifier

	mu     sync.Mutex
	leases map[SignIn]map[*Lease]struct{} // by sign-in; most are under nil
}

// New returns an authority that enforces a policy, and takes the credentials that the verifiers know.
func New(policy *authz.Policy, verifiers ...Verifier) *Authority {
	authority := &Authority{verifiers: verifiers, leases: map[SignIn]map[*Lease]struct{}{nil: {}}}
	authority.policy.Store(policy)
	return authority
}

// Policy returns the policy in force.
func (a *Authority) Policy() *authz.Policy { return a.policy.Load() }

// Why a key no longer makes a caller.
var (
	ErrRevoked   = errors.New("unauthorized: the key was revoked or changed")
	ErrExpired   = errors.New("unauthorized: the key has expired")
	ErrSignedOut = errors.New("unauthorized: the sign-in has ended")
	ErrGone      = errors.New("unauthorized: the provider no longer confirms this sign-in")
	ErrBlocked   = errors.New("unauthorized: this user is blocked")

	ErrUnknownGroups  = errors.New("unauthorized: a rule here goes by groups, and the provider has not named all of this user's")
	ErrUnknownAddress = errors.New("unauthorized: a rule here goes by address, and the provider vouches for none of this user's")
	ErrProviderDown   = errors.New("the OpenID provider cannot be asked about this token; try again")
)

// A Login is what authentication has established about a client. No policy changes it.
type Login struct {
	Who  authz.Principal
	User User

	InBrowser    bool   // it says that it is a key's Control UI
	KeepsDrafts  bool   // it may hold unsent words of another person's: see [confine.Confinement.InBrowser]
	NoQuestions  bool   // it is a person's, whose connection to the gateway cannot hear or answer any
	DefaultAgent string // the gateway's, if it is known
	MainSession  string // the gateway's name for an agent's main session, if it is known

	// What hello-ok says beyond role and scopes: see [authz.Policy.LeaveToGateway].
	Unlisted      []string
	HeldAtGateway authz.Scopes
}

// AsPerson returns who the login is, if its key is private or per-user.
func (l Login) AsPerson() people.Person {
	return people.New(l.Who.Key.Device, cmp.Or(l.User.ID, l.User.Name))
}

// A Caller is a client under one policy. It never changes.
type Caller struct {
	Login
	Policy      *authz.Policy
	Scopes      authz.Scopes         // as enforced
	Confinement *confine.Confinement // nil unless its key is bound to an agent
	Redaction   confine.Redaction    // zero unless its key has no agent, and is not trusted
	Person      people.Person        // zero unless its key is private or per-user
	Limits      authz.Limits         // a user's own; for any other caller, only the key's models
	Expires     time.Time            // zero if never
}

// Admit puts a login under the policy in force. It fails if the login's key is no
// longer there as it was: a connection cannot change its role, scopes, agent or sessions.
func (a *Authority) Admit(login Login) (*Caller, error) {
	policy := a.Policy()
	caller := &Caller{
		Login:  login,
		Policy: policy.LeaveToGateway(login.Unlisted, login.HeldAtGateway),
		Scopes: a.Enforced(policy).Narrow(login.Who.Scopes),
	}
	if login.Who.Key == nil {
		return caller, nil
	}
	key := policy.Key(login.Who.Key.Hash)
	if key == nil || !sameIdentity(key, login.Who.Key) {
		return nil, ErrRevoked
	}
	caller.Who.Key = key
	if err := caller.followSignIn(); err != nil {
		return nil, err
	}
	caller.Expires = key.Expires
	if until := caller.User.Until; !until.IsZero() && !key.Expired(until) {
		caller.Expires = until
	}
	if !caller.Expires.IsZero() && !time.Now().Before(caller.Expires) {
		return nil, ErrExpired
	}
	return caller, caller.confine()
}

// followSignIn applies the provider's latest claims about a user who has signed in. They must still match the key's sign_in.
func (c *Caller) followSignIn() (err error) {
	if c.User.SignIn != nil {
		c.User, err = c.User.SignIn.User()
	}
	if err != nil || c.User.ID == "" {
		return err
	}
	user := c.User.ForRules()
	now := time.Now()
	key := c.Policy.KeyFor(user, now)
	if key == nil || key.Device != c.Who.Key.Device {
		return ErrRevoked
	}
	switch undecided := c.Policy.Undecided(key, user, now); {
	case undecided == "", key.LimitsFor(user).Blocked:
		return nil
	case undecided.Group() != "":
		return ErrUnknownGroups
	}
	return ErrUnknownAddress
}

// confine works out what the caller's key, and its rules for their user, hold them to.
func (c *Caller) confine() error {
	key := c.Who.Key
	c.Limits = authz.Limits{Models: key.Models}
	if c.User.Name != "" {
		c.Limits = key.LimitsFor(c.User.ForRules())
	}
	switch {
	case c.Limits.Blocked:
		return ErrBlocked
	case key.Personal():
		c.Person = c.AsPerson()
		c.Confinement = confine.ForPerson(key.Agent, c.Person, c.MainSession).WithModels(c.Limits.Models)
	case key.Agent != "":
		c.Confinement = confine.New(key.Agent, key.Device, confine.CompanyOf(key, c.Policy)).WithModels(c.Limits.Models)
	default:
		c.Redaction = confine.Redaction{Sessions: key.BesidePeople(), Webhooks: c.Policy.HidesSecrets(key)}
	}
	if c.KeepsDrafts && c.Confinement != nil {
		c.Confinement = c.Confinement.InBrowser()
	}
	return nil
}

// Budgeted reports whether the caller, or their key, has a budget.
func (c *Caller) Budgeted() bool { return c.Who.Key.Budgets != nil || c.Limits.Budgets != nil }

// sameIdentity reports whether two versions of a key are the same client at the gateway.
func sameIdentity(a, b *authz.Key) bool {
	sameRights := a.Role == b.Role && a.Scopes == b.Scopes && a.Agent == b.Agent && a.Sessions == b.Sessions
	return sameRights && a.Device == b.Device && a.SharedToken == b.SharedToken
}

// NeedsUser reports whether the caller holds a per-user key, and has named no user yet.
func (c *Caller) NeedsUser() bool { return c.Who.Key.Sessions == authz.PerUser && c.User.Name == "" }

// As returns the holder of a per-user key as one of its users, unless they are blocked.
func (c *Caller) As(user string) (*Caller, error) {
	named := *c
	named.User = User{Name: user}
	return &named, named.confine()
}

// A Holder is the unit of every limit: one user of a per-user key, or else a whole key. The
// zero value is everyone who has no key.
type Holder struct{ Key, User string }

// HolderOf takes a key, which may be nil, and one of its users or none.
func HolderOf(key *authz.Key, user User) Holder {
	if key == nil {
		return Holder{}
	}
	return Holder{Key: key.Name, User: user.Name}
}

// Holder returns whose limits the login counts against.
func (l Login) Holder() Holder { return HolderOf(l.Who.Key, l.User) }

// Account returns a name that is unique to the holder. It is empty for the zero value.
func (h Holder) Account() string {
	if h.User == "" {
		return h.Key
	}
	return h.Key + "\n" + h.User // a key's name is one line
}

// ReasonFor returns what to record for an error of [Authority.Admit], or "" for any other.
func ReasonFor(err error) authz.Reason {
	switch {
	case errors.Is(err, ErrRevoked):
		return report.Revoked
	case errors.Is(err, ErrExpired):
		return report.Expired
	case errors.Is(err, ErrBlocked):
		return report.Blocked
	case errors.Is(err, ErrSignedOut), errors.Is(err, ErrGone):
		return report.SignedOut
	case errors.Is(err, ErrUnknownGroups), errors.Is(err, ErrUnknownAddress):
		return report.UnknownClaim
	case errors.Is(err, ErrProviderDown):
		return report.ProviderDown
	}
	return ""
}

// Refusal returns the refusal for an error of [Authority.Admit], or for a credential's fault.
func Refusal(err error) *refusal.Refusal {
	reason := ReasonFor(err)
	message := strings.TrimPrefix(err.Error(), "unauthorized: ")
	if reason == report.ProviderDown {
		return refusal.Postpone(reason, message)
	}
	if reason == report.Blocked || reason == report.UnknownClaim {
		return refusal.Forbid(reason, message)
	}
	return refusal.New(refusal.Unauthenticated, reason, message)
}

// Objection returns the refusal for an error that does not mean a wrong credential, or else nil. err may be nil.
func Objection(err error) *refusal.Refusal {
	if err == nil {
		return nil
	}
	if refused := Refusal(err); refused.Kind != refusal.Unauthenticated {
		return refused
	}
	return nil
}
