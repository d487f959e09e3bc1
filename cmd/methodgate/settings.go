package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"reflect"
	"strings"

	"github.com/caarlos0/env/v11"

	"methodgate/authz"
	"methodgate/cmd/methodgate/internal/audit"
	"methodgate/internal/admit/routes"
	"methodgate/internal/headers"
	"methodgate/internal/upstream"
)

const prefix = "METHODGATE_"

// settings is the whole environment. An error shows a variable's example, or
// else its default.
type settings struct {
	Listen      address    `env:"LISTEN" envDefault:"127.0.0.1:18788" help:"where clients connect"`
	Upstream    gatewayURL `env:"UPSTREAM" envDefault:"ws://127.0.0.1:18789" help:"the gateway: ws://, wss://, http://, https:// or host:port"`
	AdminListen address    `env:"ADMIN_LISTEN" envDefault:"127.0.0.1:9788" help:"where /metrics, /healthz and /readyz are served"`

	Profile      authz.Profile `env:"PROFILE" example:"auto" help:"the method table: auto (recommended), baseline or openclaw-2026.9; by default the policy's, or baseline"`
	Mode         mode          `env:"MODE" envDefault:"enforce" help:"enforce, or observe to forward what would be refused"`
	MaxScopes    authz.Scopes  `env:"MAX_SCOPES" example:"operator.read" help:"the ceiling on every connection's scopes"`
	AllowRoles   roles         `env:"ALLOW_ROLES" envDefault:"operator,node" help:"the roles that may connect"`
	AllowMethods allowed       `env:"ALLOW_METHODS" example:"health,status,chat.*" help:"the only methods that anybody may call"`
	DenyMethods  patterns      `env:"DENY_METHODS" example:"terminal.*,update.run" help:"methods that nobody may call"`
	PolicyFile   string        `env:"POLICY_FILE" example:"policy.yaml" help:"YAML or JSON with rules, keys and tests; by default ~/.config/methodgate/policy.yaml, if that exists"`

	UpstreamToken     string `env:"UPSTREAM_TOKEN" help:"the gateway's token or password; turns key mode on; for a policy with keys, by default OPENCLAW_GATEWAY_TOKEN"`
	UpstreamTokenFile string `env:"UPSTREAM_TOKEN_FILE" example:"/run/secrets/gateway_token" help:"the same, from a file"`
	StateDir          string `env:"STATE_DIR" example:"/var/lib/methodgate" help:"where people's totals and sign-ins are kept; by default ~/.local/state/methodgate"`

	TimeZone timeZone `env:"TIME_ZONE" envDefault:"UTC" example:"Europe/Berlin" help:"where budgets' days and months begin"`

	PublicURL            publicURL  `env:"PUBLIC_URL" example:"https://agent.example.com" help:"the address that browsers use"`
	OIDCIssuer           issuerURL  `env:"OIDC_ISSUER" example:"https://accounts.google.com" help:"the OpenID provider at which people sign in"`
	OIDCClientID         string     `env:"OIDC_CLIENT_ID" example:"methodgate" help:"the client that is registered there"`
	OIDCClientSecret     string     `env:"OIDC_CLIENT_SECRET" help:"its secret"`
	OIDCClientSecretFile string     `env:"OIDC_CLIENT_SECRET_FILE" example:"/run/secrets/oidc" help:"the same, from a file"`
	OIDCScopes           oidcScopes `env:"OIDC_SCOPES" example:"openid,email,profile,offline_access" help:"the scopes to ask for"`
	OIDCGroupsClaim      string     `env:"OIDC_GROUPS_CLAIM" envDefault:"groups" help:"the claim that lists a person's groups"`
	OIDCRecheck          timeout    `env:"OIDC_RECHECK" envDefault:"5m" help:"how often the provider is asked again about each person"`

	TrustedProxies networks    `env:"TRUSTED_PROXIES" example:"10.0.0.0/8,192.0.2.7" help:"peers whose forwarding and identity headers are believed"`
	HTTPAllow      routeList   `env:"HTTP_ALLOW" example:"POST /hooks/*" help:"HTTP routes that pass with their credentials"`
	HTTPHeaders    headerNames `env:"HTTP_HEADERS" example:"X-Acme-Signature" help:"more request headers that pass on those routes"`
	BasePath       basePath    `env:"BASE_PATH" example:"/tools/claw" help:"the gateway's gateway.controlUi.basePath, if it has one"`
	CORSOrigins    origins     `env:"CORS_ORIGINS" example:"https://shop.example.com" help:"origins whose pages may call the OpenAI routes"`

	TLSCertFile         string               `env:"TLS_CERT_FILE" example:"tls.crt" help:"the listener's certificate chain, in PEM"`
	TLSKeyFile          string               `env:"TLS_KEY_FILE" example:"tls.key" help:"its private key, in PEM"`
	UpstreamCAFile      string               `env:"UPSTREAM_CA_FILE" example:"ca.crt" help:"the roots that verify a wss:// gateway, in PEM"`
	UpstreamFingerprint upstream.Fingerprint `env:"UPSTREAM_FINGERPRINT" example:"9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08" help:"or the SHA-256 of its certificate"`

	MaxConnections   count   `env:"MAX_CONNECTIONS" envDefault:"10000" help:"open WebSocket connections"`
	MaxMessageBytes  size    `env:"MAX_MESSAGE_BYTES" envDefault:"25MiB" help:"one client message, or HTTP body"`
	MaxBufferBytes   size    `env:"MAX_BUFFER_BYTES" example:"128MiB" help:"all messages being assembled; by default 64MiB, or two messages if more"`
	HandshakeTimeout timeout `env:"HANDSHAKE_TIMEOUT" envDefault:"15s" help:"from the upgrade to hello-ok"`
	StallTimeout     timeout `env:"STALL_TIMEOUT" envDefault:"30s" help:"until a peer that stops reading, or stops in mid-message, is dropped"`
	DrainTimeout     delay   `env:"DRAIN_TIMEOUT" envDefault:"5s" help:"the longest wait for answers in flight on SIGTERM"`

	NotifyURL webhook     `env:"NOTIFY_URL" example:"https://chat.example.com/hooks/ID" help:"a webhook that is told of budgets and of health"`
	Audit     audit.Level `env:"AUDIT" envDefault:"changes" help:"what is written to standard output: denied, changes (those too), all or off"`
	LogLevel  slog.Level  `env:"LOG_LEVEL" envDefault:"info" help:"debug, info, warn or error"`
	LogFormat logFormat   `env:"LOG_FORMAT" envDefault:"text" help:"of the log on standard error: text or json"`
}

type (
	roles       []authz.Role
	patterns    []authz.Pattern
	allowed     []authz.Pattern
	networks    []netip.Prefix
	routeList   []routes.Route
	headerNames []string
	origins     []string
)

func parsers() map[reflect.Type]env.ParserFunc {
	m := map[reflect.Type]env.ParserFunc{}
	parser(m, parseAddress)
	parser(m, parseUpstream)
	parser(m, authz.ParseProfile)
	parser(m, oneOf(enforce, observe))
	parser(m, parseCeiling)
	parser(m, parseRoles)
	parser(m, listOf[patterns](authz.ParsePattern))
	parser(m, parseAllowed)
	parser(m, listOf[networks](parseNetwork))
	parser(m, listOf[routeList](routes.Parse))
	parser(m, listOf[headerNames](headers.ParseName))
	parser(m, listOf[origins](routes.ParseOrigin))
	parser(m, parseBasePath)
	parser(m, upstream.ParseFingerprint)
	parser(m, parseTimeZone)
	parser(m, parseWebhook)
	parser(m, parsePublicURL)
	parser(m, parseIssuer)
	parser(m, parseOIDCScopes)
	parser(m, parseCount)
	parser(m, parseSize)
	parser(m, parseTimeout)
	parser(m, parseDelay)
	parser(m, audit.ParseLevel)
	parser(m, oneOf(textLog, jsonLog))
	return m
}

func parser[T any](m map[reflect.Type]env.ParserFunc, parse func(string) (T, error)) {
	m[reflect.TypeFor[T]()] = func(text string) (any, error) { return parse(text) }
}

func variable(field reflect.StructField) string { return prefix + field.Tag.Get("env") }

// readSettings reports every bad value at once. Warnings are about variables
// that look like ours and are not.
func readSettings(environ map[string]string) (read settings, warnings []string, err error) {
	trimmed := map[string]string{}
	for name, value := range environ {
		trimmed[name] = strings.TrimSpace(value)
	}
	warnings, errs := strays(trimmed)
	err = env.ParseWithOptions(&read, env.Options{Prefix: prefix, Environment: trimmed, FuncMap: parsers()})
	failures, _ := errors.AsType[env.AggregateError](err)
	for _, failure := range failures.Errors {
		// The library names the Go field; the owner knows only the variable.
		if bad, ok := errors.AsType[env.ParseError](failure); ok {
			field, _ := reflect.TypeFor[settings]().FieldByName(bad.Name)
			example := cmp.Or(field.Tag.Get("example"), field.Tag.Get("envDefault"))
			failure = fmt.Errorf("%s: %w; for example %[1]s=%[3]s", variable(field), bad.Err, example)
		}
		errs = append(errs, failure)
	}
	if value, isSet := trimmed[prefix+"ALLOW_METHODS"]; isSet && value == "" { // as a variable that the shell lacked leaves it
		errs = append(errs, errors.New("METHODGATE_ALLOW_METHODS is set but empty: name some methods, or unset it to allow all"))
	}
	read.PolicyFile = policyFileOf(trimmed)
	read.StateDir = cmp.Or(read.StateDir, defaultStateDir(trimmed))
	if err == nil {
		errs = append(errs, read.conflict(), read.signInConflict())
	}
	return read, warnings, errors.Join(errs...)
}

const exampleUpstream = "; for example METHODGATE_UPSTREAM=ws://127.0.0.1:18789"

// conflict finds values that are each good and do not go together.
func (s *settings) conflict() error {
	switch {
	case s.UpstreamToken != "" && s.UpstreamTokenFile != "":
		return errors.New("set METHODGATE_UPSTREAM_TOKEN or METHODGATE_UPSTREAM_TOKEN_FILE, not both")
	case (s.TLSCertFile == "") != (s.TLSKeyFile == ""):
		return errors.New("set METHODGATE_TLS_CERT_FILE and METHODGATE_TLS_KEY_FILE together; for example to tls.crt and tls.key")
	case s.UpstreamCAFile != "" && !s.Upstream.secure():
		return errors.New("METHODGATE_UPSTREAM_CA_FILE needs a gateway with TLS; for example METHODGATE_UPSTREAM=wss://gateway:18789")
	case s.pinned() && !s.Upstream.secure():
		return errors.New(
			"METHODGATE_UPSTREAM_FINGERPRINT needs a gateway with TLS; for example METHODGATE_UPSTREAM=wss://gateway:18789",
		)
	case s.pinned() && s.UpstreamCAFile != "":
		return errors.New("set METHODGATE_UPSTREAM_FINGERPRINT or METHODGATE_UPSTREAM_CA_FILE, not both")
	case s.MaxBufferBytes != 0 && s.MaxBufferBytes < 2*s.MaxMessageBytes:
		return fmt.Errorf(
			"METHODGATE_MAX_BUFFER_BYTES must be at least twice METHODGATE_MAX_MESSAGE_BYTES; for example METHODGATE_MAX_BUFFER_BYTES=%d",
			2*s.MaxMessageBytes,
		)
	case s.Listen.receives(s.Upstream):
		return errors.New("METHODGATE_UPSTREAM is the sidecar's own METHODGATE_LISTEN" + exampleUpstream)
	case s.AdminListen.receives(s.Upstream):
		return errors.New("METHODGATE_UPSTREAM is the sidecar's own METHODGATE_ADMIN_LISTEN" + exampleUpstream)
	}
	return nil
}

func (s *settings) pinned() bool { return s.UpstreamFingerprint != upstream.Fingerprint{} }

func (s *settings) keyMode() bool { return s.UpstreamToken != "" || s.UpstreamTokenFile != "" }

func describeSettings() string {
	var builder strings.Builder
	for field := range reflect.TypeFor[settings]().Fields() {
		name := variable(field)
		if value := field.Tag.Get("envDefault"); value != "" {
			name += " (default " + value + ")"
		} else if value := field.Tag.Get("example"); value != "" {
			name += " (for example " + value + ")"
		}
		fmt.Fprintf(&builder, "  %s\n      %s\n", name, field.Tag.Get("help"))
	}
	return builder.String()
}
