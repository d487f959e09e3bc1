package openid

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"methodgate/internal/rawjson"
)

// A Grant is the outcome of a sign-in, or of a later check.
type Grant struct {
	Identity    Identity
	Refresh     string    // may be empty; after an error too, it replaces the one that was used
	Expires     time.Time // of its ID token
	CarriedOver bool      // some of the identity is only what the provider said before
}

// Exchange finishes a sign-in.
func (p *Provider) Exchange(ctx context.Context, code, verifier, nonce string) (Grant, error) {
	ctx, cancel := context.WithTimeout(oidc.ClientContext(ctx, p.client(nil)), timeout)
	defer cancel()
	found, client, err := p.begin(ctx)
	if err != nil {
		return Grant{}, err
	}
	token, err := client.Exchange(ctx, code, oauth2.VerifierOption(verifier))
	if err != nil {
		return Grant{}, classify(err)
	}
	raw, _ := token.Extra("id_token").(string)
	verified, said, err := p.verify(ctx, found, raw)
	if err != nil {
		return Grant{}, err
	}
	if verified.Nonce != nonce {
		return Grant{}, fmt.Errorf("%w: the ID token is another sign-in's", ErrRefused)
	}
	_, err = p.complete(ctx, found, token, &said)
	return Grant{Identity: said.Identity, Refresh: token.RefreshToken, Expires: verified.Expiry}, err
}

// Refresh asks the provider whether it still vouches for a person, and what it now says of them.
//
// An answer need not have an ID token. What only that would tell is then carried over if mayCarryOver is set, and else unknown.
func (p *Provider) Refresh(ctx context.Context, refresh string, before Identity, mayCarryOver bool) (Grant, error) {
	ctx, cancel := context.WithTimeout(oidc.ClientContext(ctx, p.client(nil)), timeout)
	defer cancel()
	found, client, err := p.begin(ctx)
	if err != nil {
		return Grant{}, err
	}
	token, err := client.TokenSource(ctx, &oauth2.Token{RefreshToken: refresh}).Token()
	if err != nil {
		return Grant{}, classify(err)
	}
	grant := Grant{Refresh: token.RefreshToken}
	said := statement{Identity: Identity{Issuer: before.Issuer, Subject: before.Subject}}
	raw, _ := token.Extra("id_token").(string)
	if raw != "" {
		_, said, err = p.verify(ctx, found, raw)
		if err != nil {
			return grant, err
		}
	}
	if said.Subject != before.Subject {
		return grant, fmt.Errorf("%w: the ID token is another person's", ErrRefused)
	}
	asked, err := p.complete(ctx, found, token, &said)
	switch {
	case err != nil:
		return grant, err
	case asked && before.HasInfo && !said.HasInfo: // as at Authelia, whose refresh does not look the person up
		return grant, fmt.Errorf("%w: its userinfo no longer knows the person", ErrRefused)
	case raw == "" && mayCarryOver:
		grant.CarriedOver = said.carryOver(before)
	case raw == "":
		grant.CarriedOver = said.carryOver(Identity{MoreGroups: true})
	case !said.hasGroups: // they may have left their last group, or this ID token may be shorter than the first
		said.MoreGroups = said.MoreGroups || before.MoreGroups || len(before.Groups) > 0
	}
	said.Name = cmp.Or(said.Name, before.Name)
	grant.Identity = said.Identity
	return grant, nil
}

// CheckClient asks whether the provider knows the client and its secret, with a code that cannot be right.
func (p *Provider) CheckClient(ctx context.Context) error {
	_, err := p.Exchange(ctx, "none", strings.Repeat("0", 43), "")
	if errors.Is(err, ErrRefused) {
		return nil
	}
	return err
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
	verified, said, err := p.verify(ctx, found, raw)
	if err != nil {
		return Identity{}, time.Time{}, err
	}
	said.MoreGroups = said.MoreGroups || !said.hasGroups // there is no userinfo to ask
	return said.Identity, verified.Expiry, nil
}

// verify checks a token's signature and its algorithm, its issuer, its audience and its expiry.
func (p *Provider) verify(ctx context.Context, found *discovery, raw string) (*oidc.IDToken, statement, error) {
	keys := &watchedKeys{KeySet: found.keys}
	rules := &oidc.Config{ClientID: p.config.ClientID, SupportedSigningAlgs: found.Algorithms}
	verified, err := oidc.NewVerifier(p.config.Issuer, keys, rules).Verify(ctx, raw)
	if keys.unfetched != nil {
		return nil, statement{}, keys.unfetched
	}
	if err != nil {
		return nil, statement{}, fmt.Errorf("%w: %.200s", ErrRefused, err.Error())
	}
	var text json.RawMessage
	_ = verified.Claims(&text) // they have been read once
	claims := rawjson.Value(text).Object()
	const longestSubject = 255 // OpenID Connect Core, section 2
	if verified.Subject == "" || len(verified.Subject) > longestSubject || claims.Get("events") != nil {
		return nil, statement{}, fmt.Errorf("%w: the token names no subject, or is the notice of a sign-out", ErrRefused)
	}
	// Zitadel lists every application of a project in the audience.
	party := cmp.Or(claims.Get("azp").Text(), claims.Get("client_id").Text())
	if party != p.config.ClientID && (party != "" || len(verified.Audience) > 1) {
		return nil, statement{}, fmt.Errorf("%w: the token's azp is not this client", ErrRefused)
	}
	said, err := p.read(found, verified.Subject, claims)
	return verified, said, err
}

// complete adds the user's info to a statement that lacks their address or their groups, and reports whether it has asked.
func (p *Provider) complete(ctx context.Context, found *discovery, token *oauth2.Token, said *statement) (asked bool, err error) {
	if said.isComplete() || found.UserInfoEndpoint() == "" {
		return false, nil
	}
	info, err := found.UserInfo(oidc.ClientContext(ctx, p.client(ErrRefused)), oauth2.StaticTokenSource(token))
	if _, ofTransport := errors.AsType[*url.Error](err); ofTransport {
		return true, err
	}
	if err != nil { // which may quote the person's claims
		return true, errors.New("its userinfo cannot be read")
	}
	if info.Subject != said.Subject {
		return true, fmt.Errorf("%w: its userinfo is another person's", ErrRefused)
	}
	var text json.RawMessage
	_ = info.Claims(&text) // they have been read once
	more, err := p.read(found, said.Subject, rawjson.Value(text).Object())
	said.add(more)
	return true, err
}
