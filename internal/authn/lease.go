package authn

import (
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
	holder LeaseHolder
	expiry *time.Timer // nil if it never expires
}

// Lease admits a login for as long as its holder lasts. Its errors are those of [Authority.Admit].
func (a *Authority) Lease(login Login, holder LeaseHolder) (*Lease, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	lease := &Lease{auth: a, login: login, holder: holder}
	if err := lease.renew(); err != nil {
		return nil, err
	}
	a.leases[lease] = struct{}{}
	return lease, nil
}

// SetPolicy puts a policy in force, for every holder too.
func (a *Authority) SetPolicy(policy *authz.Policy) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.policy.Store(policy)
	for lease := range a.leases {
		if err := lease.renew(); err != nil {
			lease.holder.Ended(err)
		}
	}
}

// SignIns returns the sign-ins that have a connection or a request open.
func (a *Authority) SignIns() map[SignIn]struct{} {
	a.mu.Lock()
	defer a.mu.Unlock()
	all := map[SignIn]struct{}{}
	for lease := range a.leases {
		if signIn := lease.login.User.SignIn; signIn != nil {
			all[signIn] = struct{}{}
		}
	}
	return all
}

// RenewSignIn puts a sign-in's holders under what the provider now says.
func (a *Authority) RenewSignIn(signIn SignIn) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for lease := range a.leases {
		if lease.login.User.SignIn != signIn {
			continue
		}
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
	delete(l.auth.leases, l)
}
