package authn

import (
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/internal/authn/usertoken"
)

// A Credential is what a client has shown.
type Credential struct {
	Key   *authz.Key // nil if it is none of the policy's; an expired one is here, for the record
	Valid bool
	User  User

	Guessable    bool // it is the gateway's token or password, which the owner has chosen
	InBrowser    bool // it is what the Control UI keeps, and good for nothing else
	FromProvider bool // it is a sign-in's, valid or not

	Fault error // why a sign-in's is not valid, if that is known: [ErrSignedOut], [ErrGone] or [ErrProviderDown]
}

// Expired reports whether the credential is known, and is not valid only because its time is over.
func (c Credential) Expired(now time.Time) bool {
	isOver := func(until time.Time) bool { return !until.IsZero() && !now.Before(until) }
	return !c.Valid && c.Key != nil && (isOver(c.Key.Expires) || isOver(c.User.Until))
}

// Login returns who the holder of a valid credential is, before the gateway has granted anything.
func (c Credential) Login() Login {
	return Login{Who: authz.Principal{Role: c.Key.Role, Scopes: c.Key.Scopes, Key: c.Key}, User: c.User}
}

// A User is one of the users of a per-user key. The zero value means that no user is named.
type User struct {
	Name  string
	Until time.Time // the end of the user's token; zero if the key's holder has named the user

	FoldsCase bool // the owner has named someone who would sign in, so the letter case does not count

	// After a sign-in.
	ID         string // who they are, whatever their name
	Shown      string // their name for people to read
	Groups     []string
	MoreGroups bool   // they may be in groups that the provider has not named
	SignIn     SignIn // nil unless the provider is asked again
}

// A SignIn is an OIDC login. Its claims, such as the user's groups, can change while it lasts.
type SignIn interface {
	User() (User, error) // which does not block; its error is a [Credential.Fault]
}

// ForRules returns the user as a key's rules see them.
func (u User) ForRules() authz.User {
	return authz.User{
		Name:       u.Name,
		SignedIn:   u.ID != "" || u.FoldsCase,
		Groups:     u.Groups,
		MoreGroups: u.MoreGroups,
		NoAddress:  u.ID != "" && !u.HasAddress(),
	}
}

// HasAddress reports whether the name of someone who has signed in is their address.
func (u User) HasAddress() bool { return strings.Contains(u.Name, "@") }

// A Verifier knows one kind of credential. It returns the zero value for a secret of any other.
type Verifier func(secret string, policy *authz.Policy, now time.Time) Credential

// VerifyKey is the verifier of the policy's keys.
func VerifyKey(secret string, policy *authz.Policy, now time.Time) Credential {
	key := policy.Key(authz.HashKey(secret))
	return Credential{Key: key, Valid: key != nil && !key.Expired(now)}
}

// VerifySharedToken returns the verifier of the gateway's own token, which works only if the policy has a key for it.
func VerifySharedToken(gatewaySecret func() string) Verifier {
	return func(secret string, policy *authz.Policy, now time.Time) Credential {
		key := policy.SharedTokenKey()
		if key == nil || authz.HashKey(secret) != authz.HashKey(gatewaySecret()) { // hashes, so that the time tells nothing
			return Credential{}
		}
		return Credential{Key: key, Valid: !key.Expired(now), Guessable: true}
	}
}

// VerifyToken returns the verifier of users' tokens, which are signed with the gateway's secret.
func VerifyToken(gatewaySecret func() string) Verifier {
	return func(secret string, policy *authz.Policy, now time.Time) Credential {
		token, ok := usertoken.Verify(secret, gatewaySecret(), policy)
		if !ok {
			return Credential{}
		}
		valid := now.Before(token.Expires) && !token.Key.Expired(now)
		return Credential{Key: token.Key, Valid: valid, User: User{Name: token.User, Until: token.Expires}}
	}
}

// VerifyBrowser returns the verifier of the tokens that browsers keep.
func VerifyBrowser(gatewaySecret func() string) Verifier {
	return func(secret string, policy *authz.Policy, now time.Time) Credential {
		kept, ok := usertoken.VerifyBrowsers(secret, gatewaySecret(), policy, now)
		if !ok {
			return Credential{}
		}
		valid := (kept.Expires.IsZero() || now.Before(kept.Expires)) && !kept.Key.Expired(now)
		return Credential{Key: kept.Key, Valid: valid, User: User{Name: kept.User, Until: kept.Expires}, InBrowser: true}
	}
}

// Identify returns the first valid credential among the secrets that a client has sent, or
// else the last that is known.
func (a *Authority) Identify(secrets []string) Credential {
	found := a.IdentifyBrowser(secrets)
	found.Valid = found.Valid && !found.InBrowser
	return found
}

// IdentifyBrowser is Identify for the Control UI, which may also show the token that it keeps.
func (a *Authority) IdentifyBrowser(secrets []string) Credential {
	policy := a.Policy()
	now := time.Now()
	var known Credential
	for _, secret := range secrets {
		for _, verify := range a.verifiers {
			found := verify(secret, policy, now)
			if found.Valid {
				return found
			}
			if found.Key != nil || found.FromProvider {
				known = found
			}
		}
	}
	return known
}
