package socket

import (
	"net/http"

	"methodgate/authz"
	"methodgate/frames"
	"methodgate/internal/authn"
	"methodgate/internal/headers"
	"methodgate/internal/upstream"
	"methodgate/internal/upstream/protocol"
	"methodgate/internal/upstream/release"
	"methodgate/proxy/internal/wsconn"
)

// A directNegotiator lets the client authenticate at the gateway with its own credentials. The
// upgrade, the challenge and connect all pass as they are, and the gateway decides.
type directNegotiator struct{ gateway *upstream.Conn }

func newDirectNegotiator(config *Config, r *http.Request, from authn.Source) (negotiator, error) {
	header := config.Headers.ForGateway(r, from, headers.Options{Identity: true, Ceiling: config.Auth.Ceiling()})
	protocols := headers.Tokens(r.Header, "Sec-WebSocket-Protocol")
	gateway, err := config.Gateway.Dial(r.Context(), r.URL, r.Host, header, protocols)
	if err != nil {
		return nil, err
	}
	config.Headers.EndToEnd(gateway.Header)
	return directNegotiator{gateway: gateway}, nil
}

func (d directNegotiator) upgradeAnswer() (string, http.Header) {
	return d.gateway.Protocol, d.gateway.Header
}

func (d directNegotiator) start(conn *connection) { conn.attach(d.gateway.Socket, d.gateway.Early) }

func (d directNegotiator) abandon() { wsconn.HangUp(d.gateway.Socket) }

func (directNegotiator) connect(h *handshake, request *protocol.Connect) (forward bool, err error) {
	// The gateway would register a node before its hello-ok could be withheld.
	if authz.Role(request.Role) == authz.Node {
		if _, err := h.admitPrincipal(authz.Principal{Role: authz.Node}); err != nil {
			return false, err
		}
	}
	return h.conn.state.CompareAndSwap(awaitingConnect, awaitingHello), nil
}

func (directNegotiator) interim(*handshake, frames.Message) (relay bool) { return true }

func (directNegotiator) refused(h *handshake, hello *protocol.Hello) (relayRest bool, err error) {
	if upstream.RejectionOf(hello).AboutSecret() {
		h.conn.report.WrongCredentials.Add(1)
	}
	return true, nil
}

func (directNegotiator) accepted(h *handshake, hello *protocol.Hello) (authn.Login, string, error) {
	request := h.request.Load()
	who := granted(hello, request.Role, request.Scopes)
	// Observe mode does not send the ceiling. A gateway that got it would keep only those of the scopes asked for that it names.
	if ceiling := h.auth.Policy().Ceiling(); h.auth.Observes() && ceiling&authz.Admin == 0 && release.Compare(hello.Version) >= 0 {
		who.Scopes = who.Scopes.Implied() & authz.KnownScopes(request.Scopes) & ceiling.Implied()
	}
	login := authn.Login{Who: who, HeldAtGateway: who.Scopes}
	if hasUnknownScope(hello) && h.auth.Policy().Ceiling()&authz.Admin == 0 {
		login.HeldAtGateway = authz.Admin
	}
	return login, request.DeviceID, nil
}
