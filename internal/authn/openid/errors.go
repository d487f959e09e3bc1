package openid

import (
	"errors"
	"fmt"
	"net/http"
	"slices"

	"golang.org/x/oauth2"
)

// ErrRefused means that a sign-in ends. Every error that does not wrap it is an outage, during which a sign-in goes on.
var ErrRefused = errors.New("the provider does not vouch for this sign-in")

// Errors that have a fix of their own.
var (
	ErrScopeRefused  = fmt.Errorf("%w: it refuses a scope", ErrRefused)
	ErrClientRefused = errors.New("the provider does not accept METHODGATE_OIDC_CLIENT_ID with this secret")
	ErrOutOfService  = errors.New("the provider is out of service")
	ErrNoIssuer      = errors.New("no provider has that issuer")
)

// isOutage reports whether a status says nothing of the request. An error's body may say more at 500.
func isOutage(status int) bool {
	return status == http.StatusRequestTimeout || status == http.StatusTooManyRequests || status >= http.StatusInternalServerError
}

// IsOutageCode reports whether an OAuth error code says that the provider itself has failed.
func IsOutageCode(code string) bool {
	return code == "server_error" || code == "temporarily_unavailable"
}

// classify sorts a failure at the token endpoint. It keeps the provider's own words out, since they may repeat a token.
//
// Providers name a refusal in many ways, so it is the outages that are named here. Dex answers 500
// with invalid_request for a person who has been removed.
func classify(err error) error {
	answer, answered := errors.AsType[*oauth2.RetrieveError](err)
	if !answered {
		return err
	}
	status := answer.Response.StatusCode
	code := answer.ErrorCode
	blamesRequest := status == http.StatusInternalServerError && slices.Contains([]string{"invalid_request", "invalid_grant"}, code)
	switch {
	case code == "invalid_client", code == "unauthorized_client":
		return ErrClientRefused
	case IsOutageCode(code), isOutage(status) && !blamesRequest:
		return fmt.Errorf("%w: its token endpoint answers %d %.40q", ErrOutOfService, status, code)
	case code == "invalid_scope", code == "not_allowed": // the latter is Keycloak's, for offline_access
		return ErrScopeRefused
	}
	return fmt.Errorf("%w: its token endpoint answers %d %.40q", ErrRefused, status, code)
}
