package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/internal/admit/routes"
	"methodgate/internal/authn/openid"
	"methodgate/internal/authn/pages"
	"methodgate/proxy"
)

// The types of the sign-in's settings.
type (
	publicURL  struct{ origin, base string }
	issuerURL  string
	oidcScopes []string
)

func parsePublicURL(text string) (publicURL, error) {
	origin, base, err := routes.ParsePublicURL(text)
	if err != nil {
		return publicURL{}, errors.New("use the scheme and the host that browsers use, with no path but the base path")
	}
	return publicURL{origin: origin, base: base}, openid.CheckAddress(origin)
}

func (u publicURL) String() string { return u.origin + u.base }

func parseIssuer(text string) (issuerURL, error) {
	if strings.Contains(text, "/.well-known/") {
		return "", errors.New("use the issuer itself, without /.well-known/ and what follows")
	}
	return issuerURL(text), openid.CheckAddress(text)
}

func parseOIDCScopes(text string) (oidcScopes, error) {
	return strings.Fields(strings.ReplaceAll(text, ",", " ")), nil
}

// signInConflict finds a sign-in's settings that are missing.
func (s *settings) signInConflict() error {
	hasSecret := s.OIDCClientSecret != "" || s.OIDCClientSecretFile != ""
	switch {
	case s.PublicURL.base != "" && s.PublicURL.base != string(s.BasePath):
		return errors.New("METHODGATE_PUBLIC_URL: use the scheme and the host, with no path but METHODGATE_BASE_PATH")
	case s.OIDCIssuer == "" && s.OIDCClientID == "" && !hasSecret:
		return nil
	case s.OIDCIssuer == "" || s.OIDCClientID == "" || !hasSecret || s.PublicURL.origin == "":
		return errors.New("a sign-in needs all of METHODGATE_PUBLIC_URL, METHODGATE_OIDC_ISSUER, METHODGATE_OIDC_CLIENT_ID, " +
			"and METHODGATE_OIDC_CLIENT_SECRET or its file")
	case s.OIDCClientSecret != "" && s.OIDCClientSecretFile != "":
		return errors.New("set METHODGATE_OIDC_CLIENT_SECRET or METHODGATE_OIDC_CLIENT_SECRET_FILE, not both")
	}
	return nil
}

// loadSignIn reads the client's secret, and warns of settings and keys that lack each other.
func (s *setup) loadSignIn() error {
	s.clientSecret.Store(&s.OIDCClientSecret)
	hasKey := slices.ContainsFunc(slices.Collect(s.policy.Load().Keys()), func(key *authz.Key) bool { return key.SignIn != nil })
	switch {
	case s.OIDCIssuer == "" && hasKey:
		s.warnings = append(s.warnings, "a key has sign_in, and nobody can sign in until METHODGATE_OIDC_ISSUER is set")
	case s.OIDCIssuer != "" && !s.keyMode():
		return errors.New("a sign-in needs the gateway's token: set METHODGATE_UPSTREAM_TOKEN or METHODGATE_UPSTREAM_TOKEN_FILE")
	case s.OIDCIssuer != "" && !hasKey:
		s.warnings = append(s.warnings, "no key has sign_in, so everyone who signs in is turned away: see methodgate key add --help")
	}
	if s.OIDCClientSecretFile == "" {
		return nil
	}
	apply := func(contents [][]byte) error {
		secret, ok := oneLine(contents[0])
		if !ok {
			return fmt.Errorf("%s must hold the client's secret and nothing else, on one line of UTF-8", s.OIDCClientSecretFile)
		}
		s.clientSecret.Store(&secret)
		return nil
	}
	return s.watch(clientSecretFile, "METHODGATE_OIDC_CLIENT_SECRET_FILE", apply, s.OIDCClientSecretFile)
}

// signIn returns nil if there is none.
func (s *setup) signIn() *proxy.SignIn {
	if s.OIDCIssuer == "" {
		return nil
	}
	return &proxy.SignIn{
		PublicURL:    s.PublicURL.String(),
		Issuer:       string(s.OIDCIssuer),
		ClientID:     s.OIDCClientID,
		ClientSecret: func() string { return *s.clientSecret.Load() },
		Scopes:       s.OIDCScopes,
		GroupsClaim:  s.OIDCGroupsClaim,
		Recheck:      time.Duration(s.OIDCRecheck),
	}
}

// provider returns nil if there is none.
func (s *setup) provider() *openid.Provider {
	described := s.signIn()
	if described == nil {
		return nil
	}
	return openid.New(openid.Config{
		Issuer:       described.Issuer,
		ClientID:     described.ClientID,
		ClientSecret: described.ClientSecret,
		Callback:     described.PublicURL + string(pages.Callback),
	})
}
