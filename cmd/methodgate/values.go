package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"methodgate/authz"
	"methodgate/internal/admit/routes"
)

// The parsers here never repeat a value that could hold a secret.

// An address is a host, which may be empty, and a port.
type address string

func parseAddress(text string) (address, error) {
	host, port, err := net.SplitHostPort(text)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || strings.ContainsAny(host, "/@ ") {
		return "", errors.New("use host:port, or :port for all interfaces")
	}
	return address(text), nil
}

// dialable returns where this host reaches a listener on a.
func (a address) dialable() string {
	host, port, _ := net.SplitHostPort(string(a))
	if ip, err := netip.ParseAddr(host); host == "" || err == nil && ip.IsUnspecified() {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}

type gatewayURL struct{ url *url.URL }

func (u gatewayURL) secure() bool { return u.url.Scheme == "wss" || u.url.Scheme == "https" }

func parseUpstream(text string) (gatewayURL, error) {
	if !strings.Contains(text, "://") {
		if _, err := parseAddress(text); err != nil {
			return gatewayURL{}, errors.New("use a URL or host:port")
		}
		text = "ws://" + text
	}
	u, err := url.Parse(text)
	switch {
	case err != nil || u.Hostname() == "":
		return gatewayURL{}, errors.New("use a URL or host:port")
	case !slices.Contains([]string{"ws", "wss", "http", "https"}, u.Scheme):
		return gatewayURL{}, errors.New("use ws, wss, http or https")
	case u.User != nil || u.RawQuery != "" || u.Fragment != "" || u.Path != "" && u.Path != "/":
		return gatewayURL{}, errors.New("give no user, path or query: each client's own are passed on")
	}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); u.Port() != "" && (err != nil || port == 0) {
		return gatewayURL{}, errors.New("use a port from 1 to 65535")
	}
	return gatewayURL{url: u}, nil
}

type mode string

const (
	enforce mode = "enforce"
	observe mode = "observe"
)

type logFormat string

const (
	textLog logFormat = "text"
	jsonLog logFormat = "json"
)

func oneOf[T ~string](a, b T) func(string) (T, error) {
	return func(text string) (T, error) {
		if v := T(strings.ToLower(text)); v == a || v == b {
			return v, nil
		}
		return "", fmt.Errorf("use %s or %s", a, b)
	}
}

// split reads a comma-separated list, ignoring spaces and empty items.
func split(text string) []string {
	items := []string{}
	for item := range strings.SplitSeq(text, ",") {
		item = strings.TrimSpace(item)
		if item != "" {
			items = append(items, item)
		}
	}
	return items
}

func listOf[L ~[]T, T any](parse func(string) (T, error)) func(string) (L, error) {
	return func(text string) (L, error) {
		var list L
		for i, item := range split(text) {
			v, err := parse(item)
			if err != nil {
				return nil, fmt.Errorf("item %d: %w", i+1, err)
			}
			list = append(list, v)
		}
		return list, nil
	}
}

func parseScopes(text string) (all authz.Scopes, err error) {
	list, err := listOf[[]authz.Scopes](authz.ParseScope)(text)
	for _, s := range list {
		all |= s
	}
	return all, err
}

// errNoItems keeps a list that was meant to narrow from meaning "everything".
var errNoItems = errors.New("the list has only commas: name something, or unset the variable")

func parseCeiling(text string) (authz.Scopes, error) {
	if len(split(text)) == 0 {
		return 0, errNoItems
	}
	return parseScopes(text)
}

func parseAllowed(text string) (allowed, error) {
	if len(split(text)) == 0 {
		return nil, errNoItems
	}
	return listOf[allowed](authz.ParsePattern)(text)
}

func parseRoles(text string) (roles, error) {
	if len(split(text)) == 0 {
		return nil, errNoItems
	}
	return listOf[roles](authz.ParseRole)(text)
}

func parseNetwork(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr.Unmap().Prefix(addr.Unmap().BitLen())
	}
	network, err := netip.ParsePrefix(text)
	if err != nil || network.Addr().Is4In6() {
		return network, errors.New("use an IP address or a CIDR range")
	}
	return network.Masked(), nil
}

type count int

func parseCount(text string) (count, error) {
	n, err := strconv.ParseInt(text, 10, 32)
	if err != nil || n < 1 {
		return 0, errors.New("use a whole number from 1")
	}
	return count(n), nil
}

// A size is a number of bytes.
type size int

func parseSize(text string) (size, error) {
	digits := strings.TrimRight(text, "KMGiB ")
	unit := map[string]size{"": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30}[strings.TrimSpace(text[len(digits):])]
	n, err := parseCount(digits)
	if err != nil || unit == 0 {
		return 0, errors.New("use a whole number of bytes, KiB, MiB or GiB")
	}
	return size(n) * unit, nil
}

// A delay may be zero, and a timeout may not.
type (
	delay   time.Duration
	timeout time.Duration
)

func parseDelay(text string) (delay, error) {
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 {
		return 0, errors.New("use a duration with its unit")
	}
	return delay(d), nil
}

func parseTimeout(text string) (timeout, error) {
	d, err := parseDelay(text)
	if err == nil && d == 0 {
		err = errors.New("use a duration above zero")
	}
	return timeout(d), err
}

// A basePath is empty, or starts with a slash.
type basePath string

func parseBasePath(text string) (basePath, error) {
	path, err := routes.ParseBasePath(text)
	return basePath(path), err
}

// A webhook's address is its own credential, so no error repeats it.
type webhook struct{ url *url.URL }

func parseWebhook(text string) (webhook, error) {
	address, err := url.Parse(text)
	if err != nil || address.Scheme != "https" && address.Scheme != "http" || address.Hostname() == "" {
		return webhook{}, errors.New("use a whole address that starts with https:// or http://")
	}
	return webhook{url: address}, nil
}
