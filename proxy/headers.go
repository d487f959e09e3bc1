package proxy

import (
	"cmp"
	"errors"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"methodgate/authz"
)

const scopesHeader = "X-Openclaw-Scopes"

// A source is where a request really comes from.
type source struct {
	addr     netip.Addr
	believed bool // the peer may speak for others
	local    bool // the client is on this host, as far as its addresses tell
	named    bool // a forwarding header gave an address
}

// locate finds the client behind a request. A header can only ever make a
// client remote, never local.
func (p *Proxy) locate(r *http.Request) (source, error) {
	peer, ok := parseAddr(r.RemoteAddr)
	if !ok {
		return source{}, errors.New("the client has no IP address")
	}
	from := source{addr: peer, believed: p.trusts(peer), local: peer.IsLoopback()}
	if !from.believed {
		return from, nil
	}
	// A proxy may set one of these and pass on a forged one of the others, so
	// a loopback address in one does not end the search.
	for _, chain := range [][]string{tokens(r.Header, "X-Forwarded-For"), tokens(r.Header, "X-Real-Ip"), forwardedFor(r.Header)} {
		// Each proxy appends its own peer: the client is the last that is no proxy.
		var client netip.Addr
		from.named = from.named || len(chain) > 0
		for _, hop := range slices.Backward(chain) {
			addr, ok := parseAddr(hop)
			if !ok {
				return from, errors.New("a forwarding header holds something that is not an IP address")
			}
			if !addr.IsLoopback() {
				client = addr
			}
			if !p.trusts(addr) {
				break
			}
		}
		if client.IsValid() {
			return source{addr: client, believed: true, named: true}, nil
		}
	}
	return from, nil
}

func (p *Proxy) trusts(addr netip.Addr) bool {
	return addr.IsLoopback() || slices.ContainsFunc(p.cfg.TrustedProxies, func(n netip.Prefix) bool { return n.Contains(addr) })
}

// parseAddr reads an address, with or without brackets or a port.
func parseAddr(text string) (netip.Addr, bool) {
	addr, err := netip.ParseAddr(strings.Trim(text, "[]"))
	if withPort, portErr := netip.ParseAddrPort(text); portErr == nil {
		addr, err = withPort.Addr(), nil
	}
	return addr.Unmap().WithZone(""), err == nil
}

// forwardedFor lists the for= values of RFC 7239's header.
func forwardedFor(h http.Header) []string {
	var chain []string
	for _, element := range tokens(h, "Forwarded") {
		for pair := range strings.SplitSeq(element, ";") {
			if name, value, _ := strings.Cut(strings.TrimSpace(pair), "="); strings.EqualFold(name, "for") {
				chain = append(chain, strings.Trim(value, `"`))
			}
		}
	}
	return chain
}

// outboundHeader builds the header that the gateway sees.
func (p *Proxy) outboundHeader(r *http.Request, from source) http.Header {
	h := endToEnd(r.Header)
	proto, host := "http", r.Host
	if r.TLS != nil {
		proto = "https"
	}
	if from.believed {
		proto, host = cmp.Or(h.Get("X-Forwarded-Proto"), proto), cmp.Or(h.Get("X-Forwarded-Host"), host)
	}
	maps.DeleteFunc(h, func(name string, _ []string) bool {
		switch name {
		case "Forwarded", "X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host", "X-Real-Ip":
			// A local proxy that does not say whom it speaks for is not made to
			// look like a local client: the gateway gets to see what it sent.
			return !from.local || from.named
		}
		// The gateway's owner names its identity headers, so no list of those
		// could be complete. In key mode they would be a way in without a key.
		return strings.HasPrefix(name, "Sec-Websocket-") || (!from.believed || p.keyMode()) && !ordinary(name)
	})
	if !from.local {
		// One address only: gateways differ on which end of a list they read.
		h.Set("X-Forwarded-For", from.addr.String())
		h.Set("X-Forwarded-Proto", proto)
		h.Set("X-Forwarded-Host", host)
	}
	if ceiling := p.Policy().Ceiling(); ceiling&authz.Admin == 0 && !p.cfg.Observe {
		// The gateway compares exact names, so the implied scopes are spelt out.
		allowed := ceiling.Implied()
		if _, ok := r.Header[scopesHeader]; ok {
			allowed &= authz.KnownScopes(tokens(r.Header, scopesHeader))
		}
		h.Set(scopesHeader, allowed.String())
	}
	return h
}

// ordinary reports whether a header is one that any client may send.
func ordinary(name string) bool {
	switch name {
	case "Accept", "Accept-Encoding", "Accept-Language", "Access-Control-Request-Headers", "Access-Control-Request-Method",
		"Authorization", "Cache-Control", "Content-Encoding", "Content-Length", "Content-Type", "Cookie", "Dnt",
		"Idempotency-Key", "If-Match", "If-Modified-Since", "If-None-Match", "If-Range", "If-Unmodified-Since",
		"Last-Event-Id", "Origin", "Pragma", "Priority", "Range", "Referer", "Service-Worker", "Traceparent",
		"Upgrade-Insecure-Requests", "User-Agent", "X-Openclaw-Password", "X-Openclaw-Token", scopesHeader:
		return true
	}
	return strings.HasPrefix(name, "Sec-Fetch-") || strings.HasPrefix(name, "Sec-Ch-")
}

// endToEnd returns a copy of h without what concerns only one hop (RFC 9110,
// section 7.6.1).
func endToEnd(h http.Header) http.Header {
	out := h.Clone()
	for _, name := range append(tokens(h, "Connection"), "Connection", "Keep-Alive", "Proxy-Authenticate",
		"Proxy-Authorization", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade") {
		out.Del(name)
	}
	return out
}

func pickHeaders(h http.Header, names ...string) http.Header {
	picked := h.Clone()
	maps.DeleteFunc(picked, func(name string, _ []string) bool { return !slices.Contains(names, name) })
	return picked
}

// tokens splits every line of a comma-separated header.
func tokens(h http.Header, name string) []string {
	var list []string
	for _, line := range h.Values(name) {
		for token := range strings.SplitSeq(line, ",") {
			if token = strings.TrimSpace(token); token != "" {
				list = append(list, token)
			}
		}
	}
	return list
}

func hasToken(h http.Header, name, token string) bool {
	return slices.ContainsFunc(tokens(h, name), func(t string) bool { return strings.EqualFold(t, token) })
}
