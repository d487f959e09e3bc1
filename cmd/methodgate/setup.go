package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"
	"unicode"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/reload"
	"methodgate/internal/authn/usertoken"
	"methodgate/internal/upstream"
	"methodgate/proxy"
)

// A setup is the settings with the content of every file that they name.
type setup struct {
	settings
	warnings []string
	watches  []watch
	// forServing says that keys need a token. Explaining a key needs none.
	forServing bool
	emptyToken bool // its variable is set, to nothing

	policy       atomic.Pointer[authz.Policy]
	token        atomic.Pointer[string]
	clientSecret atomic.Pointer[string]
	certificate  atomic.Pointer[tls.Certificate]
	upstreamTLS  *tls.Config
}

// A watch keeps one part of a setup current.
type watch struct {
	file watched
	*reload.Watcher
}

// watched names a file in logs and metrics.
type watched string

const (
	policyFile       watched = "policy"
	tokenFile        watched = "token"
	tlsFiles         watched = "tls"
	clientSecretFile watched = "client_secret"
)

// loadPolicy reads only what decisions depend on.
func loadPolicy(environ map[string]string) (*setup, error) {
	read, warnings, err := readSettings(environ)
	if err != nil {
		return nil, err
	}
	loaded := &setup{settings: read, warnings: warnings}
	if loaded.PolicyFile == "" {
		return loaded, loaded.setPolicy(nil)
	}
	if reload.MountedAlone(loaded.PolicyFile) {
		loaded.warnings = append(loaded.warnings, loaded.PolicyFile+" is mounted as a single file: "+
			"once it is replaced outside the container, every key stops working until a restart; mount its folder")
	}
	return loaded, loaded.watch(policyFile, "METHODGATE_POLICY_FILE", loaded.applyPolicy, loaded.PolicyFile)
}

// load reads everything that the sidecar needs to start.
func load(environ map[string]string) (*setup, error) {
	loaded, err := loadPolicy(environ)
	if err != nil {
		return nil, err
	}
	loaded.forServing = true
	if countKeys(loaded.policy.Load()) > 0 {
		environ = withGatewaysToken(environ)
		loaded.UpstreamToken = strings.TrimSpace(environ[prefix+"UPSTREAM_TOKEN"])
	}
	token, isSet := environ[prefix+"UPSTREAM_TOKEN"]
	loaded.emptyToken = isSet && strings.TrimSpace(token) == "" && !loaded.keyMode()
	if loaded.emptyToken {
		loaded.warnings = append(loaded.warnings, emptyToken)
	}
	errs := []error{loaded.checkKeys(loaded.policy.Load()), loaded.loadSignIn()}
	loaded.token.Store(&loaded.UpstreamToken)
	if loaded.UpstreamTokenFile != "" {
		errs = append(errs, loaded.watch(tokenFile, "METHODGATE_UPSTREAM_TOKEN_FILE", loaded.applyToken, loaded.UpstreamTokenFile))
	}
	if loaded.TLSCertFile != "" {
		errs = append(errs,
			loaded.watch(tlsFiles, "METHODGATE_TLS_CERT_FILE and METHODGATE_TLS_KEY_FILE", loaded.applyCertificate, loaded.TLSCertFile,
				loaded.TLSKeyFile))
	}
	if loaded.UpstreamCAFile != "" {
		errs = append(errs, loaded.loadRoots())
	}
	if loaded.pinned() {
		loaded.upstreamTLS = &tls.Config{MinVersion: tls.VersionTLS12}
		loaded.UpstreamFingerprint.Pin(loaded.upstreamTLS)
	}
	if loaded.keyMode() && loaded.Mode == observe {
		loaded.warnings = append(loaded.warnings, "METHODGATE_MODE=observe has no effect in key mode, except that budgets refuse nothing")
	}
	if loaded.keyMode() && countKeys(loaded.policy.Load()) == 0 {
		loaded.warnings = append(loaded.warnings,
			"key mode is on and the policy has no keys, so nobody can connect: see methodgate key add --help")
	}
	isPerUser := func(key *authz.Key) bool { return key.Sessions == authz.PerUser }
	isShort := errors.Is(usertoken.CheckSecret(*loaded.token.Load()), usertoken.ErrShortSecret)
	if isShort && slices.ContainsFunc(slices.Collect(loaded.policy.Load().Keys()), isPerUser) {
		loaded.warnings = append(loaded.warnings, usertoken.ErrShortSecret.Error())
	}
	return loaded, errors.Join(errs...)
}

func (s *setup) watch(file watched, variable string, apply func([][]byte) error, paths ...string) error {
	w := watch{file: file, Watcher: &reload.Watcher{Paths: paths, Apply: apply}}
	s.watches = append(s.watches, w)
	if err := w.Load(); err != nil {
		return fmt.Errorf("%s: %w", variable, err)
	}
	return nil
}

func (s *setup) applyPolicy(contents [][]byte) error {
	file, err := authz.ParseFile(s.PolicyFile, contents[0])
	if err != nil {
		return err
	}
	return s.setPolicy(file)
}

func (s *setup) setPolicy(file *authz.File) error {
	policy, err := authz.NewPolicy(authz.Config{
		Profile:   s.Profile,
		MaxScopes: s.MaxScopes,
		Roles:     s.AllowRoles,
		Allow:     s.AllowMethods,
		Deny:      s.DenyMethods,
		File:      file,
	})
	if err == nil && s.forServing {
		err = s.checkKeys(policy)
	}
	if err == nil {
		s.policy.Store(policy)
	}
	return err
}

const emptyToken = "METHODGATE_UPSTREAM_TOKEN is set but empty, so keys are off: " +
	"on the gateway's host, `openclaw gateway auth-token --show` prints the token"

func (s *setup) checkKeys(policy *authz.Policy) error {
	switch {
	case s.keyMode() || countKeys(policy) == 0:
		return nil
	case s.emptyToken:
		return errors.New(s.PolicyFile + " has keys, but " + emptyToken)
	}
	return errors.New(s.PolicyFile + " has keys, which need the gateway's token: " +
		"set METHODGATE_UPSTREAM_TOKEN or METHODGATE_UPSTREAM_TOKEN_FILE, or OPENCLAW_GATEWAY_TOKEN")
}

func countKeys(policy *authz.Policy) (n int) {
	for range policy.Keys() {
		n++
	}
	return n
}

func (s *setup) applyToken(contents [][]byte) error {
	token, ok := oneLine(contents[0])
	if !ok {
		return fmt.Errorf("%s must hold the gateway's token and nothing else, on one line of UTF-8", s.UpstreamTokenFile)
	}
	s.token.Store(&token)
	return nil
}

// oneLine reads a file that holds a secret.
func oneLine(content []byte) (string, bool) {
	line := strings.TrimSpace(strings.TrimPrefix(string(content), "\ufeff"))
	return line, line != "" && !strings.ContainsFunc(line, unicode.IsControl)
}

func (s *setup) applyCertificate(contents [][]byte) error {
	certificate, err := tls.X509KeyPair(contents[0], contents[1])
	if err == nil {
		s.certificate.Store(&certificate)
	}
	return err
}

func (s *setup) loadRoots() error {
	pem, err := reload.ReadFile(s.UpstreamCAFile)
	roots := x509.NewCertPool()
	if err == nil && !roots.AppendCertsFromPEM(pem) {
		err = fmt.Errorf("%s holds no PEM certificate", s.UpstreamCAFile)
	}
	if err != nil {
		return fmt.Errorf("METHODGATE_UPSTREAM_CA_FILE: %w", err)
	}
	s.upstreamTLS = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
	return nil
}

func (s *setup) proxyConfig() proxy.Config {
	return proxy.Config{
		Upstream:       s.Upstream.url,
		UpstreamTLS:    s.upstreamTLS,
		UpstreamToken:  *s.token.Load(),
		Policy:         s.policy.Load(),
		Observe:        s.Mode == observe,
		TrustedProxies: s.TrustedProxies,
		HTTPAllow:      s.HTTPAllow,
		HTTPHeaders:    s.HTTPHeaders,
		BasePath:       string(s.BasePath),
		CORSOrigins:    s.CORSOrigins,
		SignIn:         s.signIn(),
		StateDir:       s.StateDir,
		NotifyURL:      s.NotifyURL.url,
		TimeZone:       s.TimeZone.Location,
		Limits: proxy.Limits{
			Connections:  int(s.MaxConnections),
			MessageBytes: int(s.MaxMessageBytes),
			BufferBytes:  int(s.MaxBufferBytes),
			Handshake:    time.Duration(s.HandshakeTimeout),
			Stall:        time.Duration(s.StallTimeout),
		},
	}
}

// gateway returns a command's client of the gateway, which it must close.
func (s *setup) gateway() (*upstream.Gateway, error) {
	gateway, err := upstream.New(s.Upstream.url, s.upstreamTLS, time.Duration(s.HandshakeTimeout))
	if err != nil {
		return nil, err
	}
	gateway.SetSecret(*s.token.Load())
	gateway.Policy = s.policy.Load
	return gateway, nil
}
