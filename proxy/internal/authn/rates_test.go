package authn

import (
	"net/netip"
	"testing"
)

func TestFailingClientsAreBounded(t *testing.T) {
	var a Authority
	for i := range 2 * maxFailingClients {
		a.Fail(netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), 32))
	}
	if n := len(a.failures.buckets); n > maxFailingClients {
		t.Errorf("%d are remembered", n)
	}
}
