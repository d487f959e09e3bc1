package authn

import (
	"maps"
	"slices"
	"time"

	"methodgate/authz"
)

// A LeaseHolder is a connection or a request that lasts, and must follow the policy meanwhile. Its
// methods must not block, or call the authority.
type LeaseHolder interface {
	Renewed(*Caller)   // at the start, and under each new policy
	Ended(cause error) // the login no longer makes a caller; it may be called again
}

// A Lease keeps a holder under the policy in force, and ends it when its credential expires.
//
// A policy is put in force, and a lease begun, under one lock. So no holder stays under an old policy.
type Lease struct {
	auth   *Authority
	login  Login
	signIn SignIn // the login's, which never changes; may be nil
	holder LeaseHolder
	expiry *time.Timer // nil if it never expires
}

// Lease admits a login for as long as its holder lasts. Its errors are those of [Authority.Admit].
func (a *Authority) Lease(login Login, holder LeaseHolder) (*Lease, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	lease := &Lease{auth: a, login: login, signIn: login.User.SignIn, holder: holder}
	if err := lease.renew(); err != nil {
		return nil, err
	}
	if a.leases[lease.signIn] == nil {
		a.leases[lease.signIn] = map[*Lease]struct{}{}
	}
	a.leases[lease.signIn][lease] = struct{}{}
	return lease, nil
}

// SetPolicy puts a policy in force, for every holder too.
func (a *Authority) SetPolicy(policy *authz.Policy) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.policy.Store(policy)
	for _, leases := range a.leases {
		renewAll(leases)
	}
}

// SignIns returns the sign-ins that have a connection or a request open.
func (a *Authority) SignIns() []SignIn {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Keys(a.leases)), func(signIn SignIn) bool { return signIn == nil })
}

// RenewSignIn puts a sign-in's holders under what the provider now says.
func (a *Authority) RenewSignIn(signIn SignIn) {
	a.mu.Lock()
	defer a.mu.Unlock()
	renewAll(a.leases[signIn])
}

func renewAll(leases map[*Lease]struct{}) {
	for lease := range leases {
		if err := lease.renew(); err != nil {
			lease.holder.Ended(err)
		}
	}
}

func (l *Lease) renew() error {
	l.stopTimer()
	caller, err := l.auth.Admit(l.login)
	if err != nil {
		return err
	}
	l.login = caller.Login // which lets go of the old policy's key
	l.holder.Renewed(caller)
	if !caller.Expires.IsZero() {
		l.expiry = time.AfterFunc(time.Until(caller.Expires), func() { l.holder.Ended(ErrExpired) })
	}
	return nil
}

func (l *Lease) stopTimer() {
	if l.expiry != nil {
		l.expiry.Stop()
		l.expiry = nil
	}
}

// Release must be called when the holder has ended. It may be called on nil.
func (l *Lease) Release() {
	if l == nil {
		return
	}
	l.auth.mu.Lock()
	defer l.auth.mu.Unlock()
	l.stopTimer()
	leases := l.auth.leases[l.signIn]
	delete(leases, l)
	if len(leases) == 0 && l.signIn != nil {
		delete(l.auth.leases, l.signIn)
	}
}
