package main

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"slices"
	"time"
)

// receives reports whether a connection to the gateway's address could arrive at this listener. It looks names up only if the ports agree.
func (a address) receives(gateway gatewayURL) bool {
	host, port, _ := net.SplitHostPort(string(a)) // it has been parsed
	defaultPort := "80"
	if gateway.secure() {
		defaultPort = "443"
	}
	if port != cmp.Or(gateway.url.Port(), defaultPort) {
		return false
	}
	listening := addressesOf(cmp.Or(host, "::"))
	isEverywhere := slices.ContainsFunc(listening, netip.Addr.IsUnspecified)
	return slices.ContainsFunc(addressesOf(gateway.url.Hostname()), func(target netip.Addr) bool {
		if target.IsUnspecified() { // which reaches loopback
			return isEverywhere || slices.ContainsFunc(listening, netip.Addr.IsLoopback)
		}
		return slices.Contains(listening, target) || isEverywhere && isOwn(target)
	})
}

// addressesOf returns none for a name that cannot be looked up, as a gateway's cannot before it has started.
func addressesOf(host string) []netip.Addr {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	found, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	for i, addr := range found {
		found[i] = addr.Unmap()
	}
	return found
}

func isOwn(target netip.Addr) bool {
	own, _ := net.InterfaceAddrs() // if that fails, loopback is still known
	return target.IsLoopback() || slices.ContainsFunc(own, func(addr net.Addr) bool {
		network, err := netip.ParsePrefix(addr.String())
		return err == nil && network.Addr() == target
	})
}
