package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"methodgate/internal/authn/openid"
	"methodgate/internal/rawjson"
)

func (e *exam) checkProvider(ctx context.Context) {
	const check = "sign-in"
	if e.Provider == nil {
		return
	}
	defer e.Provider.Close()
	switch err := e.Provider.CheckClient(ctx); {
	case errors.Is(err, openid.ErrClientRefused):
		e.add(check, Fail, err.Error(), "copy both from the client's page at the provider")
	case err != nil:
		const fix = "METHODGATE_OIDC_ISSUER must be its issuer, letter for letter"
		e.add(check, Fail, fmt.Sprintf("the provider cannot be asked: %q", err), fix)
	default:
		e.add(check, OK, "the provider knows this client; register this callback there: "+e.Provider.Callback(), "")
	}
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
	ctx, cancel := context.WithTimeout(ctx, timeout/3)
	defer cancel()
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, e.PublicURL+"/methodgate/account", nil) // likewise
	request.Close = true
	resp, err := new(http.Transport).RoundTrip(request)
	if err != nil {
		const fix = "if browsers cannot either, correct METHODGATE_PUBLIC_URL"
		e.add(check, Warn, fmt.Sprintf("%s cannot be reached from here: %q", e.PublicURL, err), fix)
		return
	}
	defer resp.Body.Close()
	if !strings.HasPrefix(resp.Header.Get("Location"), e.PublicURL+"/methodgate/login") {
		e.add(check, Fail, fmt.Sprintf("%s answers %d, and not as a methodgate with this sign-in does", e.PublicURL, resp.StatusCode),
			"have that address lead to the sidecar, and start it with these settings")
		return
	}
	e.add(check, OK, e.PublicURL+" leads to a sidecar with this sign-in", "")
}
