package routes

import (
	"cmp"
	"errors"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/idna"

	"methodgate/internal/spelling"
)

// ParseOrigin returns an origin as a browser sends it.
func ParseOrigin(text string) (string, error) {
	text = strings.ToLower(strings.TrimSuffix(text, "/"))
	origin, err := url.Parse(text)
	if err != nil || origin.Hostname() == "" || text != origin.Scheme+"://"+origin.Host || strings.Contains(text, "*") {
		return "", errors.New("use whole origins, each a scheme and a host with no path and no *")
	}
	if !servesPages(origin.Scheme) {
		return "", errors.New("no page has an origin with that scheme: use the address of the page, which starts with https:// or http://")
	}
	host, err := originHost(origin.Hostname())
	if err != nil {
		return "", errors.New("the origin's host is no valid name or address")
	}
	port, err := strconv.ParseUint(cmp.Or(origin.Port(), "0"), 10, 16)
	if err != nil || port == 0 && origin.Port() != "" {
		return "", errors.New("the origin's port must be from 1 to 65535")
	}
	if defaultPort := map[string]uint64{"http": 80, "https": 443}[origin.Scheme]; port != 0 && port != defaultPort {
		host += ":" + strconv.FormatUint(port, 10)
	}
	return origin.Scheme + "://" + host, nil
}

// servesPages reports whether a page can have the scheme. An app or a browser's extension
// chooses its own, so only what is known to be wrong, or is a slip for https, can be refused.
func servesPages(scheme string) bool {
	_, slips := spelling.Nearest(scheme, []string{"http", "https"})
	return slips == 0 || slips > 2 && !slices.Contains([]string{"ws", "wss", "file", "tcp"}, scheme)
}

// originHost writes a host as a browser does: in Punycode, or as the shortest form of its address.
func originHost(host string) (string, error) {
	if addr, err := netip.ParseAddr(host); err == nil && addr.Is6() {
		return "[" + addr.String() + "]", nil
	}
	return idna.New(idna.MapForLookup(), idna.StrictDomainName(false), idna.CheckHyphens(false)).ToASCII(host)
}
