package web

import (
	"errors"
	"fmt"
	"net/http"
	"unicode/utf8"

	"methodgate/internal/authn"
	"methodgate/internal/authn/usertoken"
	"methodgate/internal/refusal"
	"methodgate/internal/report"
)

// nameUser makes the holder of a per-user key the user whom its request names. If no name is required
// and none is given, it is the key's own request.
func (s *Server) nameUser(exchange *exchange, body *heldBody, required bool) *refusal.Refusal {
	if !exchange.request.Caller.NeedsUser() {
		return nil
	}
	user, err := namedUser(exchange.in.Header, body)
	switch {
	case err != nil && required:
		return refusal.New(refusal.Invalid, report.NoUser, err.Error())
	case err != nil:
		return nil //nolint:nilerr // the request is the key's own
	}
	if refused := exchange.becomeUser(user); refused != nil {
		return refused
	}
	return s.renewLease(exchange)
}

func (e *exchange) becomeUser(user string) *refusal.Refusal {
	e.request.Event.Client.User = user
	caller, err := e.request.Caller.As(user)
	if err != nil {
		return authn.Refusal(err).By("key users")
	}
	e.request.Caller = caller
	return nil
}

// namedUser returns the user whom a per-user key's request names. An error says where the
// name came from, and never repeats it.
func namedUser(header http.Header, body *heldBody) (string, error) {
	for _, name := range []string{"X-Methodgate-User", "X-OpenWebUI-User-Id"} {
		values := header.Values(name)
		switch {
		case len(values) > 1: // one may be the user's own, passed on by a proxy
			return "", errors.New(name + " is given twice")
		case len(values) == 0 || values[0] == "":
			continue
		case !utf8.ValidString(values[0]):
			// To take it for Latin-1 would let the user JosÃ© pass for José.
			return "", errors.New("the header " + name + " is not UTF-8: fetch() and Python send a header in Latin-1, " +
				"so send an id in ASCII there, or the name as the body's user")
		}
		return checkedUser(values[0], "the header "+name)
	}
	if user := body.user.Text(); user != "" {
		return checkedUser(user, "the body's user")
	}
	if user := body.safetyIdentifier.Text(); user != "" {
		return checkedUser(user, "the body's safety_identifier")
	}
	if header.Get("X-OpenWebUI-User-Jwt") != "" {
		return "", errors.New("methodgate cannot check Open WebUI's signed header X-OpenWebUI-User-Jwt: " +
			"unset FORWARD_USER_INFO_HEADER_JWT_SECRET there, so that it sends X-OpenWebUI-User-Id")
	}
	return "", errors.New("this key is per-user: name the user in the header X-Methodgate-User or X-OpenWebUI-User-Id, " +
		"or as a string in the body's user or safety_identifier")
}

func checkedUser(name, source string) (string, error) {
	if err := usertoken.CheckUser(name); err != nil {
		return "", fmt.Errorf("%s: %w", source, err)
	}
	return name, nil
}
