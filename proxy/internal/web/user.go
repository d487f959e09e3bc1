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

// nameUser returns the holder of a per-user key as the user whom its request names, and
// any other caller as it is.
func (s *Server) nameUser(exchange *exchange, caller *authn.Caller, body *heldBody) (*authn.Caller, *refusal.Refusal) {
	if !caller.NeedsUser() {
		return caller, nil
	}
	user, err := namedUser(exchange.in.Header, body)
	if err != nil {
		return nil, refusal.New(refusal.Invalid, report.NoUser, err.Error())
	}
	caller, refused := as(exchange, caller, user)
	if refused != nil {
		return nil, refused
	}
	return caller, s.follow(exchange, caller)
}

// nameAnyUser is nameUser for a request that need not name one.
func (s *Server) nameAnyUser(exchange *exchange, caller *authn.Caller, body *heldBody) (*authn.Caller, *refusal.Refusal) {
	if _, err := namedUser(exchange.in.Header, body); err != nil {
		return caller, nil //nolint:nilerr // it is then the key's own request
	}
	return s.nameUser(exchange, caller, body)
}

func as(exchange *exchange, caller *authn.Caller, user string) (*authn.Caller, *refusal.Refusal) {
	exchange.event.Client.User = user
	caller, err := caller.As(user)
	if err != nil {
		return nil, authn.Refusal(err).By("key users")
	}
	return caller, nil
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
