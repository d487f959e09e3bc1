package doctor

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"methodgate/internal/authn/openid"
	"methodgate/internal/authn/pages"
	"methodgate/internal/rawjson"
)

func (e *exam) checkProvider(ctx context.Context) {
	const check = "sign-in"
	if e.Provider == nil {
		return
	}
	defer e.Provider.Close()
	if err := e.Provider.CheckClient(ctx); err != nil {
		e.add(check, Fail, fmt.Sprintf("the provider cannot be asked: %q", err), providerFix(err))
		return
	}
	e.add(check, OK, "the provider knows this client; register this callback there: "+e.Provider.Callback(), "")
}

// providerFix returns the fix for the cause that was seen, or none.
func providerFix(err error) string {
	switch {
	case errors.Is(err, openid.ErrClientRefused):
		return "copy both from the client's page at the provider"
	case errors.Is(err, openid.ErrNoIssuer):
		return "METHODGATE_OIDC_ISSUER must be its issuer, letter for letter"
	case errors.Is(err, openid.ErrOutOfService):
		return "try again later, or look at the provider's own log"
	case errors.As(err, new(x509.UnknownAuthorityError)):
		return "its certificate is from a private CA: set SSL_CERT_FILE to a file with that CA's certificate"
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return "give the provider a certificate that is valid today, for that host name"
	case errors.As(err, new(*net.DNSError)):
		return "correct the host in METHODGATE_OIDC_ISSUER, or this machine's DNS"
	case errors.As(err, new(*net.OpError)), errors.Is(err, context.DeadlineExceeded):
		return "let this machine reach that host and port, through HTTPS_PROXY if it must"
	}
	return ""
}

// checkPublicURL sees whether browsers reach a sidecar at the public address, and whether the gateway takes its origin.
func (e *exam) checkPublicURL(ctx context.Context) {
	const check = "public address"
	if e.PublicURL == "" {
		return
	}
	public, _ := url.Parse(e.PublicURL) // it has been parsed once
	ip, _ := netip.ParseAddr(public.Hostname())
	origins := e.snapshot.Get("gateway.controlUi.allowedOrigins").Texts()
	isListed := slices.ContainsFunc(origins, func(origin string) bool { return origin == "*" || strings.EqualFold(origin, e.PublicURL) })
	if e.snapshot.Config == nil {
		e.skip(check, "the gateway's allowed origins")
	} else if !isListed && (!ip.IsLoopback() && public.Hostname() != "localhost" || !e.Gateway.OnLoopback()) {
		listed := set("gateway.controlUi.allowedOrigins", rawjson.Strings(append(origins, e.PublicURL)))
		e.ask(check, Fail, "the gateway refuses the Control UI from "+e.PublicURL, listed)
	}
	if e.Provider == nil || e.Admin == "" {
		return
	}
	isOurs, err := leadsToSidecar(ctx, e.Provider.Callback())
	if isOurs {
		e.add(check, OK, e.PublicURL+" leads to a sidecar with this sign-in", "")
		return
	}
	if err != nil {
		const fix = "if browsers cannot either, correct METHODGATE_PUBLIC_URL"
		e.add(check, Warn, fmt.Sprintf("%s cannot be reached from here: %q", e.PublicURL, err), fix)
		return
	}
	fix := "have that address lead to the sidecar, and start it with these settings"
	based := e.PublicURL + e.BasePath
	if isOurs, _ := leadsToSidecar(ctx, based+string(pages.Callback)); isOurs {
		fix = "only the base path is forwarded: set METHODGATE_PUBLIC_URL=" + based + ", and register the callback under it"
	}
	e.add(check, Fail, e.Provider.Callback()+" does not answer as a methodgate with this sign-in does", fix)
}

// leadsToSidecar asks for a callback that belongs to no sign-in, at which a sidecar begins one.
func leadsToSidecar(ctx context.Context, callback string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout/3)
	defer cancel()
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, callback, nil) // it has been parsed once
	request.Close = true
	resp, err := new(http.Transport).RoundTrip(request)
	if err != nil {
		return false, err
	}
	defer resp.Body.Close()
	begins := strings.Contains(resp.Header.Get("Set-Cookie"), "methodgate_browser=")
	hasOurPolicy := strings.Contains(resp.Header.Get("Content-Security-Policy"), "'nonce-")
	isOurNotice := resp.StatusCode == http.StatusServiceUnavailable && hasOurPolicy // that the provider is down
	return begins || isOurNotice, nil
}
