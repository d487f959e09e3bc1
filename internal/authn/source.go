package authn

import (
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// A Source is where a request really comes from.
type Source struct {
	Addr      netip.Addr
	Trusted   bool // the peer may speak for others
	Forwarded bool // a header says that the request has been through a proxy

	CanSignIn bool   // the sidecar has a provider
	Cookie    string // a sign-in's, if the request has one and may use it
}

// Local reports whether the gateway may take the client for one on its own host.
func (s Source) Local() bool { return s.Addr.IsLoopback() && !s.Forwarded }

// Network returns what counts as one client. With IPv6 it commonly has a whole /64.
func Network(addr netip.Addr) netip.Prefix {
	return netip.PrefixFrom(addr, min(addr.BitLen(), 64)).Masked()
}

// Proxies are the peers, besides loopback, that may speak for others.
type Proxies []netip.Prefix

// Locate finds the client behind a request. A header can only ever make a
// client remote, never local.
func (p Proxies) Locate(r *http.Request) (Source, error) {
	peer, ok := ParseAddr(r.RemoteAddr)
	if !ok {
		return Source{}, errors.New("the client has no IP address")
	}
	from := Source{Addr: peer, Trusted: p.trusts(peer)}
	for name := range r.Header {
		from.Forwarded = from.Forwarded || IsForwarding(name)
	}
	if !from.Trusted || !from.Forwarded {
		return from, nil
	}
	// A proxy may set one of these and pass on a forged one of the others, so
	// a loopback address in one does not end the search.
	chains := [][]string{hops(r.Header, "X-Forwarded-For"), hops(r.Header, "X-Real-Ip"), forwardedFor(r.Header)}
	for _, chain := range chains {
		if client := p.client(chain); client.IsValid() {
			from.Addr = client
			break
		}
	}
	return from, nil
}

// client returns the last hop that is no proxy: each proxy appends its own peer.
// As at the gateway, a hop that is no address, such as nginx's "unix:", is skipped.
func (p Proxies) client(chain []string) (client netip.Addr) {
	for _, hop := range slices.Backward(chain) {
		addr, ok := ParseAddr(hop)
		if !ok {
			continue
		}
		if !addr.IsLoopback() && !addr.IsUnspecified() {
			client = addr
		}
		if !p.trusts(addr) {
			break
		}
	}
	return client
}

// IsForwarding reports whether the gateway takes a header, given in canonical
// form, as a sign of a proxy.
func IsForwarding(name string) bool {
	return name == "Forwarded" || name == "X-Real-Ip" || strings.HasPrefix(name, "X-Forwarded-") ||
		strings.HasPrefix(name, "Tailscale-")
}

func (p Proxies) trusts(addr netip.Addr) bool {
	return addr.IsLoopback() || slices.ContainsFunc(p, func(n netip.Prefix) bool { return n.Contains(addr) })
}

// ParseAddr reads an address, with or without brackets or a port.
func ParseAddr(text string) (netip.Addr, bool) {
	text = strings.TrimSpace(text)
	withPort, err := netip.ParseAddrPort(text)
	addr := withPort.Addr()
	if err != nil {
		addr, err = netip.ParseAddr(strings.Trim(text, "[]"))
	}
	return addr.Unmap().WithZone(""), err == nil
}

func hops(h http.Header, name string) []string {
	const most = 32 // from the end; a longer chain is a stranger's padding
	chain := strings.Split(strings.Join(h[name], ","), ",")
	return chain[max(0, len(chain)-most):]
}

// forwardedFor lists the for= values of RFC 7239's header.
func forwardedFor(h http.Header) []string {
	var chain []string
	for _, element := range hops(h, "Forwarded") {
		for pair := range strings.SplitSeq(element, ";") {
			if name, value, _ := strings.Cut(strings.TrimSpace(pair), "="); strings.EqualFold(name, "for") {
				chain = append(chain, strings.Trim(value, `"`))
				break
			}
		}
	}
	return chain
}
