// Package openid is a client of one OpenID provider. It knows nothing of keys or of cookies.
package openid

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"
)

const timeout = 10 * time.Second // for all that one question to the provider takes

// The scopes that a sign-in can do without.
const (
	GroupsScope  = "groups"
	OfflineScope = "offline_access"
)

// Config describes a [Provider].
type Config struct {
	Issuer       string
	ClientID     string
	ClientSecret func() string
	Callback     string   // where the provider sends a browser back to
	Scopes       []string // if nil, those that the provider offers of the usual ones
	GroupsClaim  string
}

// A Provider is safe for concurrent use.
type Provider struct {
	config    Config
	transport *http.Transport

	mu         sync.Mutex // held through a discovery
	discovered *discovery
	failure    error
	failedAt   time.Time

	pinging  sync.Mutex // guards the rest
	pinged   error
	pingedAt time.Time
}

// A discovery is what the provider says of itself.
type discovery struct {
	*oidc.Provider
	keys *oidc.RemoteKeySet

	Keys       string   `json:"jwks_uri"`
	Revocation string   `json:"revocation_endpoint"`
	Offered    []string `json:"scopes_supported"`
	Methods    []string `json:"token_endpoint_auth_methods_supported"`
	Algorithms []string `json:"id_token_signing_alg_values_supported"`
}

func (d *discovery) isGoogle() bool {
	return strings.HasPrefix(d.Endpoint().AuthURL, "https://accounts.google.com/")
}

// CheckAddress refuses an address whose traffic others could read.
func CheckAddress(text string) error {
	address, err := url.Parse(text)
	if err != nil || address.Hostname() == "" || address.User != nil || address.Scheme != "https" && address.Scheme != "http" {
		return errors.New("use a whole address that starts with https://")
	}
	ip, _ := netip.ParseAddr(address.Hostname()) // a name is no loopback address
	if address.Scheme == "http" && !ip.IsLoopback() && address.Hostname() != "localhost" {
		return errors.New("plain HTTP is only for loopback: use https://")
	}
	return nil
}

// New returns a provider. It does not contact it.
func New(config Config) *Provider {
	return &Provider{config: config, transport: http.DefaultTransport.(*http.Transport).Clone()}
}

// Close ends the connections that are idle.
func (p *Provider) Close() { p.transport.CloseIdleConnections() }

// Client returns a name that is unique to this client at this provider.
func (p *Provider) Client() string { return p.config.Issuer + "\x00" + p.config.ClientID }

// Callback returns the address that the provider must know.
func (p *Provider) Callback() string { return p.config.Callback }

// discover asks once, and after a failure at most once in a few seconds.
func (p *Provider) discover(ctx context.Context) (*discovery, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.discovered == nil && time.Since(p.failedAt) >= 2*time.Second {
		p.discovered, p.failure = p.fetchDiscovery(context.WithoutCancel(ctx))
		p.failedAt = time.Now()
	}
	return p.discovered, p.failure
}

func (p *Provider) fetchDiscovery(ctx context.Context) (*discovery, error) {
	provider, err := oidc.NewProvider(oidc.ClientContext(ctx, p.client(ErrNoIssuer)), p.config.Issuer)
	if _, ofTransport := errors.AsType[*url.Error](err); ofTransport {
		return nil, err
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %.300s", ErrNoIssuer, err.Error()) // which may have a whole page in it
	}
	found := &discovery{Provider: provider}
	if err := errors.Join(provider.Claims(found), CheckAddress(provider.Endpoint().AuthURL)); err != nil {
		return nil, fmt.Errorf("its description of itself: %w", err)
	}
	found.Algorithms = slices.DeleteFunc(found.Algorithms, func(name string) bool { return !publicKeyAlgorithm.MatchString(name) })
	found.keys = p.newKeySet(found.Keys)
	return found, nil
}

var publicKeyAlgorithm = regexp.MustCompile(`^([REP]S(256|384|512)|EdDSA)$`)

// begin prepares a request to the provider.
func (p *Provider) begin(ctx context.Context) (*discovery, *oauth2.Config, error) {
	found, err := p.discover(ctx)
	if err != nil {
		return nil, nil, err
	}
	client := &oauth2.Config{ClientID: p.config.ClientID, ClientSecret: p.config.ClientSecret(), RedirectURL: p.Callback()}
	client.Endpoint = found.Endpoint()
	client.Endpoint.AuthStyle = oauth2.AuthStyleInHeader // left to guess, the library would offer each code twice
	if found.Methods != nil && !slices.Contains(found.Methods, "client_secret_basic") {
		client.Endpoint.AuthStyle = oauth2.AuthStyleInParams
	}
	client.Scopes = p.config.Scopes
	if client.Scopes == nil {
		isUnknown := func(scope string) bool { return !slices.Contains(found.Offered, scope) }
		client.Scopes = append([]string{"email", "profile"}, slices.DeleteFunc([]string{GroupsScope, OfflineScope}, isUnknown)...)
	}
	if !slices.Contains(client.Scopes, oidc.ScopeOpenID) {
		client.Scopes = slices.Concat([]string{oidc.ScopeOpenID}, client.Scopes)
	}
	return found, client, nil
}

// A Request is for one sign-in.
type Request struct {
	State, Nonce string
	Verifier     string   // of PKCE
	Prompt       string   // may be empty
	Without      []string // scopes
}

// OwnersScopes returns the scopes that the owner has chosen, or nil. None of those is ever left out.
func (p *Provider) OwnersScopes() []string { return p.config.Scopes }

// LoginURL returns where to send the browser. It first sees that the provider answers, since a
// browser would show only an error of its own.
func (p *Provider) LoginURL(ctx context.Context, request Request) (string, error) {
	_, client, err := p.begin(ctx)
	if err == nil {
		err = p.ping(ctx)
	}
	if err != nil {
		return "", err
	}
	isLeftOut := func(scope string) bool { return slices.Contains(request.Without, scope) }
	client.Scopes = slices.DeleteFunc(slices.Clone(client.Scopes), isLeftOut)
	options := []oauth2.AuthCodeOption{oidc.Nonce(request.Nonce), oauth2.S256ChallengeOption(request.Verifier), oauth2.AccessTypeOffline}
	if request.Prompt != "" {
		options = append(options, oauth2.SetAuthURLParam("prompt", request.Prompt))
	}
	return client.AuthCodeURL(request.State, options...), nil
}

// ping asks at most once in a few seconds.
func (p *Provider) ping(ctx context.Context) error {
	p.pinging.Lock()
	defer p.pinging.Unlock()
	if time.Since(p.pingedAt) >= 2*time.Second {
		_, p.pinged = p.fetchDiscovery(context.WithoutCancel(ctx))
		p.pingedAt = time.Now()
	}
	return p.pinged
}

// Revoke has the provider forget a refresh token (RFC 7009), if it can do so for one device.
// Google would end the person's other sign-ins too.
func (p *Provider) Revoke(ctx context.Context, refresh string) error {
	found, client, err := p.begin(ctx)
	if err != nil || found.Revocation == "" || found.isGoogle() {
		return err
	}
	form := url.Values{"token": {refresh}, "token_type_hint": {"refresh_token"}}
	if client.Endpoint.AuthStyle == oauth2.AuthStyleInParams {
		form.Set("client_id", client.ClientID)
		form.Set("client_secret", client.ClientSecret)
	}
	body := strings.NewReader(form.Encode())
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, found.Revocation, body)
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if client.Endpoint.AuthStyle == oauth2.AuthStyleInHeader {
		request.SetBasicAuth(url.QueryEscape(client.ClientID), url.QueryEscape(client.ClientSecret))
	}
	resp, err := p.client(ErrRefused).Do(request)
	if err != nil {
		return err
	}
	return resp.Body.Close()
}
