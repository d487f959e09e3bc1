package proxy

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"methodgate/internal/admit/routes"
	"methodgate/internal/authn/openid"
	"methodgate/internal/authn/pages"
	"methodgate/internal/authn/sso"
)

// SignIn describes the OpenID provider at which people sign in.
type SignIn struct {
	// PublicURL is the origin that browsers use, to which the base path may be added. The provider
	// returns to /methodgate/callback under it.
	PublicURL string

	Issuer   string
	ClientID string

	// ClientSecret is called each time that the secret is needed, and must be safe for concurrent use.
	ClientSecret func() string

	Scopes      []string      // if nil: email and profile, and groups and offline_access if the provider offers them
	GroupsClaim string        // "groups" if empty
	Recheck     time.Duration // how often the provider is asked again; 5 minutes if 0
}

// newSSO checks the description of the sign-in, and reads its store.
func (p *Proxy) newSSO(config Config) (*sso.Service, error) {
	described := config.SignIn
	origin, path, err := routes.ParsePublicURL(described.PublicURL)
	if err == nil {
		err = openid.CheckAddress(origin)
	}
	if err == nil && path != "" && path != p.routes.Base() {
		err = errors.New("its path is not the base path")
	}
	if err != nil {
		return nil, fmt.Errorf("the public address: %w", err)
	}
	if err := openid.CheckAddress(described.Issuer); err != nil {
		return nil, fmt.Errorf("the issuer: %w", err)
	}
	if described.ClientID == "" || described.ClientSecret == nil || described.Recheck < 0 {
		return nil, errors.New("a sign-in needs a client id, its secret, and a time between checks that is not negative")
	}
	if p.gateway.Secret() == "" {
		return nil, errors.New("a sign-in needs keys, and so the gateway's token")
	}
	p.site.Origin = origin
	provider := openid.New(openid.Config{
		Issuer:       described.Issuer,
		ClientID:     described.ClientID,
		ClientSecret: described.ClientSecret,
		Callback:     origin + path + string(pages.Callback),
		Scopes:       described.Scopes,
		GroupsClaim:  cmp.Or(described.GroupsClaim, "groups"),
	})
	return sso.New(sso.Config{
		Provider:      provider,
		Site:          p.site,
		Recheck:       cmp.Or(described.Recheck, 5*time.Minute),
		StateDir:      config.StateDir,
		GatewaySecret: p.gateway.Secret,
		Report:        p.report,
	}), nil
}
