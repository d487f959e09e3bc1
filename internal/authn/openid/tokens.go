package openid

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"methodgate/internal/rawjson"
)

// These errors are the provider's own answers. Any other error may mean that it is down.
var (
	ErrRefused       = errors.New("the provider does not vouch for this sign-in")
	ErrClientRefused = errors.New("the provider does not accept METHODGATE_OIDC_CLIENT_ID with this secret")
)

// An Identity is what the provider says of a person.
type Identity struct {
	Issuer  string   `json:"iss"`
	Subject string   `json:"sub"`
	Email   string   `json:"email,omitempty"` // empty unless the provider vouches for it
	Name    string   `json:"name,omitempty"`
	Groups  []string `json:"groups,omitempty"`
}

// A Grant is the outcome of a sign-in, or of a later check.
type Grant struct {
	Identity Identity
	Refresh  string    // may be empty; after an error too, it replaces the one that was used
	Expires  time.Time // of its ID token
}

// Exchange finishes a sign-in.
func (p *Provider) Exchange(ctx context.Context, code, verifier, nonce string) (Grant, error) {
	ctx, cancel := context.WithTimeout(oidc.ClientContext(ctx, p.client), timeout)
	defer cancel()
	found, client, err := p.begin(ctx)
	if err != nil {
		return Grant{}, err
	}
	token, err := client.Exchange(ctx, code, oauth2.VerifierOption(verifier))
	if err != nil {
		return Grant{}, withoutBody(err)
	}
	raw, _ := token.Extra("id_token").(string)
	verified, claims, err := p.verify(ctx, found, raw)
	if err != nil {
		return Grant{}, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	if verified.Nonce != nonce {
		return Grant{}, fmt.Errorf("%w: the ID token is another sign-in's", ErrRefused)
	}
	identity, err := p.complete(ctx, found, token, verified.Subject, claims)
	return Grant{Identity: identity, Refresh: token.RefreshToken, Expires: verified.Expiry}, err
}

// Refresh asks the provider whether it still vouches for a person, and what it now says of them.
func (p *Provider) Refresh(ctx context.Context, refresh string, who Identity) (Grant, error) {
	ctx, cancel := context.WithTimeout(oidc.ClientContext(ctx, p.client), timeout)
	defer cancel()
	found, client, err := p.begin(ctx)
	if err != nil {
		return Grant{}, err
	}
	token, err := client.TokenSource(ctx, &oauth2.Token{RefreshToken: refresh}).Token()
	if err != nil {
		return Grant{}, withoutBody(err)
	}
	grant := Grant{Refresh: token.RefreshToken}
	var claims rawjson.Object
	if raw, given := token.Extra("id_token").(string); given {
		var verified *oidc.IDToken
		verified, claims, err = p.verify(ctx, found, raw)
		if err != nil {
			return grant, err
		}
		if verified.Subject != who.Subject {
			return grant, ErrRefused
		}
	}
	grant.Identity, err = p.complete(ctx, found, token, who.Subject, claims)
	return grant, err
}

// CheckClient asks whether the provider knows the client and its secret, with a code that cannot be right.
func (p *Provider) CheckClient(ctx context.Context) error {
	_, err := p.Exchange(ctx, "none", strings.Repeat("0", 43), "")
	if errors.Is(err, ErrRefused) {
		return nil
	}
	return err
}

// withoutBody keeps the provider's own words out of an error, since they may repeat a token.
func withoutBody(err error) error {
	answer, answered := errors.AsType[*oauth2.RetrieveError](err)
	switch {
	case !answered:
		return err
	case answer.ErrorCode == "invalid_client", answer.ErrorCode == "unauthorized_client":
		return ErrClientRefused
	case slices.Contains([]string{"invalid_grant", "access_denied", "interaction_required", "login_required"}, answer.ErrorCode):
		return ErrRefused
	}
	return fmt.Errorf("its token endpoint answers %d %.40q", answer.Response.StatusCode, answer.ErrorCode)
}

// Issued reports whether a text says that it is a token of the provider's.
func (p *Provider) Issued(text string) bool {
	parts := strings.SplitN(text, ".", 4)
	if len(parts) != 3 {
		return false
	}
	claims, err := base64.RawURLEncoding.DecodeString(parts[1])
	return err == nil && rawjson.Value(claims).Get("iss").Text() == p.config.Issuer
}

// VerifyBearer takes a token that the provider has made for our client id, and returns who it names, and until when.
func (p *Provider) VerifyBearer(raw string) (Identity, time.Time, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	found, err := p.discover(ctx)
	if err != nil {
		return Identity{}, time.Time{}, err
	}
	verified, claims, err := p.verify(ctx, found, raw)
	if err != nil {
		return Identity{}, time.Time{}, err
	}
	identity, err := p.identityOf(verified.Subject, claims)
	return identity, verified.Expiry, err
}

// verify checks a token's signature and its algorithm, its issuer, its audience and its expiry.
func (p *Provider) verify(ctx context.Context, found *discovery, raw string) (*oidc.IDToken, rawjson.Object, error) {
	verified, err := found.verifier.Verify(ctx, raw)
	if err != nil {
		return nil, nil, fmt.Errorf("%.200s", err.Error())
	}
	var text json.RawMessage
	_ = verified.Claims(&text) // they have been read once
	claims := rawjson.Value(text).Object()
	const longestSubject = 255 // OpenID Connect Core, section 2
	if verified.Subject == "" || len(verified.Subject) > longestSubject || claims.Get("events") != nil {
		return nil, nil, errors.New("the token names no subject, or is the notice of a sign-out")
	}
	return verified, claims, nil
}

// complete asks for the user's info if the ID token lacks their address or their groups.
func (p *Provider) complete(
	ctx context.Context, found *discovery, token *oauth2.Token, subject string, claims rawjson.Object,
) (Identity, error) {
	hasAll := p.groupsIn(claims) != nil && claims.Get("email") != nil
	if hasAll || found.UserInfoEndpoint() == "" {
		return p.identityOf(subject, claims)
	}
	info, err := found.UserInfo(ctx, oauth2.StaticTokenSource(token))
	if err != nil { // which is not to say that they have no groups
		return Identity{}, errors.New("its userinfo endpoint gives no good answer")
	}
	if info.Subject != subject {
		return Identity{}, fmt.Errorf("%w: its userinfo is another person's", ErrRefused)
	}
	var text json.RawMessage
	_ = info.Claims(&text) // they have been read once
	more := rawjson.Value(text).Object()
	identity, err := p.identityOf(subject, claims)
	if err != nil {
		return Identity{}, err
	}
	added, err := p.identityOf(subject, more)
	if err != nil {
		return Identity{}, err
	}
	identity.Name = cmp.Or(identity.Name, added.Name)
	identity.Email = cmp.Or(identity.Email, added.Email) // each with its own source's word for it
	if p.groupsIn(claims) == nil {
		identity.Groups = added.Groups
	}
	return identity, nil
}

// groupsIn takes the claim's name as it is, or else as a path with dots.
func (p *Provider) groupsIn(claims rawjson.Object) rawjson.Value {
	if whole := claims.Get(p.config.GroupsClaim); whole != nil {
		return whole
	}
	value := claims.Value()
	for name := range strings.SplitSeq(p.config.GroupsClaim, ".") {
		value = value.Get(name)
	}
	return value
}

func (p *Provider) identityOf(subject string, claims rawjson.Object) (Identity, error) {
	groups, err := readGroups(p.groupsIn(claims))
	if err != nil {
		return Identity{}, fmt.Errorf("%w: the claim %q %w", ErrRefused, p.config.GroupsClaim, err)
	}
	identity := Identity{Issuer: p.config.Issuer, Subject: subject, Groups: groups}
	// Entra has no email_verified, and says with xms_edov that the address's domain is the holder's own.
	isTrue := func(claim string) bool { return claims.Get(claim).IsTrue() || claims.Get(claim).Text() == "true" }
	vouched := isTrue("email_verified") || isTrue("xms_edov")
	if email := claims.Get("email").Text(); vouched && fits(email) && strings.Contains(email, "@") {
		identity.Email = strings.Map(lowerASCII, email)
	}
	if name := claims.Get("name").Text(); fits(name) {
		identity.Name = name
	}
	return identity, nil
}

func fits(text string) bool {
	const longest = 254
	return len(text) <= longest && utf8.ValidString(text)
}

// readGroups takes one group or a list, by name or by number. It leaves none out, since a rule
// may block or limit the members of just that one.
func readGroups(claim rawjson.Value) (groups []string, err error) {
	const most, longest = 1000, 1024
	written := []rawjson.Value{claim}
	if claim.IsArray() {
		written = slices.Collect(claim.Items())
	}
	if len(written) > most {
		return nil, fmt.Errorf("has over %d groups: have the provider send only those that the policy names", most)
	}
	for _, group := range written {
		switch {
		case group == nil, group.IsNull():
		case len(group) > longest:
			return nil, fmt.Errorf("has a group of over %d bytes", longest)
		case group.IsString():
			groups = append(groups, group.Text())
		case group.Int() != 0:
			groups = append(groups, string(group))
		default:
			return nil, errors.New("is no list of names: METHODGATE_OIDC_GROUPS_CLAIM must name one")
		}
	}
	return groups, nil
}

// lowerASCII leaves other letters alone, since Unicode would make the Kelvin sign a k.
func lowerASCII(r rune) rune {
	if r < utf8.RuneSelf {
		return unicode.ToLower(r)
	}
	return r
}
