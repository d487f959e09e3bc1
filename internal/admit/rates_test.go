package admit

import (
	"log/slog"
	"net/netip"
	"testing"

	"methodgate/internal/report"
)

func TestFailingClientsAreBounded(t *testing.T) {
	gate := New(Config{Report: report.New(nil, slog.Default())})
	for i := range 2 * maxFailingClients {
		_ = gate.WrongKey(netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}))
	}
	if n := gate.rates.failures.recent.Len(); n != maxFailingClients {
		t.Errorf("%d are remembered", n)
	}
}
