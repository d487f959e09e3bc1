package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"time"

	"methodgate/internal/admit/routes"
	"methodgate/internal/authn"
	"methodgate/internal/authn/openid"
	"methodgate/internal/authn/sso"
	"methodgate/internal/usage/store"
)

// SignIn describes the OpenID provider at which people sign in.
type SignIn struct {
	PublicURL string // the origin that browsers use; the provider returns to /methodgate/callback there
	Issuer    string
	ClientID  string

	// ClientSecret is called each time that the secret is needed, and must be safe for concurrent use.
	ClientSecret func() string

	Scopes      []string      // if nil: email and profile, and groups and offline_access if the provider offers them
	GroupsClaim string        // "groups" if empty
	Recheck     time.Duration // how often the provider is asked again; 5 minutes if 0
}

// provider checks the description, and fills in its defaults.
func (s *SignIn) provider() (*openid.Provider, *url.URL, error) {
	s.Recheck = cmp.Or(s.Recheck, 5*time.Minute)
	origin, err := routes.ParseOrigin(s.PublicURL)
	if err == nil {
		err = openid.CheckAddress(origin)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("the public address: %w", err)
	}
	if err := openid.CheckAddress(s.Issuer); err != nil {
		return nil, nil, fmt.Errorf("the issuer: %w", err)
	}
	if s.ClientID == "" || s.ClientSecret == nil || s.Recheck < 0 {
		return nil, nil, errors.New("a sign-in needs a client id, its secret, and a time between checks that is not negative")
	}
	public, _ := url.Parse(origin) // it has been parsed once
	return openid.New(openid.Config{
		Issuer:       s.Issuer,
		ClientID:     s.ClientID,
		ClientSecret: s.ClientSecret,
		Public:       public,
		Scopes:       s.Scopes,
		GroupsClaim:  cmp.Or(s.GroupsClaim, "groups"),
	}), public, nil
}

// An ssoService is the single sign-on of a proxy that has one.
type ssoService struct {
	*sso.Service
	provider *openid.Provider
	routes   *routes.Table
}

func (p *Proxy) newSSO(described SignIn, routeTable *routes.Table) (*ssoService, error) {
	provider, public, err := described.provider()
	if err != nil {
		return nil, err
	}
	if p.gateway.Secret() == "" {
		return nil, errors.New("a sign-in needs keys, and so the gateway's token")
	}
	made := &ssoService{provider: provider, routes: routeTable}
	made.Service = sso.New(sso.Config{
		Provider:       provider,
		Public:         public,
		UIPath:         routeTable.UIPath(),
		Recheck:        described.Recheck,
		GatewaySecret:  p.gateway.Secret,
		BudgetStatuses: func(caller *authn.Caller) []store.BudgetStatus { return p.people.ledger.Own(caller) },
		Report:         p.report,
	})
	return made, nil
}
