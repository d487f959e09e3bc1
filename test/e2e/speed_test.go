//go:build e2e

package e2e

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"methodgate/internal/testrig/standin"
)

// BenchmarkRealGateway has clients call health, in rounds that take turns between the
// ways to the gateway. It reports each way's median as a share of the direct rate.
func BenchmarkRealGateway(b *testing.B) {
	g := newGateway(b, current).configure(b, trusting).start(b)
	keyed, _ := g.keySidecar(b, "reader", "scopes: [operator.read]")
	login := paired("operator", read)
	ways := []struct {
		name, addr string
		login      standin.Login
	}{
		{"direct", g.addr(), login},
		{"nginx", nginx(b, g.addr(), "proxy_set_header X-Forwarded", "# "), login},
		{"methodgate", g.sidecar(b, "METHODGATE_PROFILE=auto").Addr, login},
		{"key", keyed.Addr, standin.Login{Token: keyOf("reader")}},
	}
	for _, conns := range []int{1, 16} {
		b.Run(fmt.Sprint(conns, " connections"), func(b *testing.B) {
			clients, rates := make([][]*standin.Client, len(ways)), make([][]float64, len(ways))
			for i, way := range ways {
				for range conns {
					clients[i] = append(clients[i], connect(b, "ws://"+way.addr, way.login))
				}
			}
			for b.Loop() {
				for i := range ways {
					rates[i] = append(rates[i], callRate(b, clients[i]))
				}
			}
			median := func(i int) float64 { return slices.Sorted(slices.Values(rates[i]))[len(rates[i])/2] }
			b.ReportMetric(median(0), "direct-calls/s")
			for i, way := range ways[1:] {
				b.ReportMetric(median(i+1)/median(0), way.name+"/direct")
			}
		})
	}
}

func callRate(b *testing.B, clients []*standin.Client) float64 {
	var calls atomic.Int64
	var callers sync.WaitGroup
	start := time.Now()
	for _, c := range clients {
		callers.Go(func() {
			for ; time.Since(start) < 250*time.Millisecond; calls.Add(1) {
				if answer, err := c.Call(b.Context(), "health", "{}"); err != nil || !answer.OK {
					b.Errorf("health: %v %s", err, answer.Raw)
					return
				}
			}
		})
	}
	callers.Wait()
	return float64(calls.Load()) / time.Since(start).Seconds()
}
