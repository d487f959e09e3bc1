package preauth

import (
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

func TestSharesAndWaiting(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLimiter(Fit(1, 0), time.Minute)
		admitted, dropped := make(chan net.Conn, 1000), make(chan net.Conn, 1000)
		crowd := func(host byte, n int) (in []net.Conn) {
			for range n {
				conn := net.Conn(new(net.TCPConn))
				if l.arrive(conn, netip.AddrFrom4([4]byte{10, 0, 0, host}), func(c net.Conn) { admitted <- c },
					func(c net.Conn) { dropped <- c }) {
					in = append(in, conn)
				}
			}
			return in
		}
		first := crowd(1, 200)
		if second := crowd(2, 32); len(first) != 64 || len(second) != 32 || len(dropped) != 200-128 {
			t.Fatalf("%d and %d got in, and %d were dropped", len(first), len(second), len(dropped))
		}
		for host := range byte(32) {
			crowd(10+host, 1)
		}
		if len(crowd(100, 1)) != 0 {
			t.Fatal("there are more than 128 slots")
		}
		l.Slot(first[0]).Release()
		synctest.Wait()
		if got := l.Slot(<-admitted).client.Addr().As4()[3]; got != 100 || len(admitted) != 0 {
			t.Errorf("the free slot went to host %d", got)
		}
		time.Sleep(time.Minute + time.Second)
		synctest.Wait()
		if len(dropped) != 200-64 || l.queue.used != 0 || len(l.waiting) != 0 {
			t.Errorf("%d were dropped, and %d still wait", len(dropped), l.queue.used)
		}
	})
}

func TestACapacityLeavesDescriptorsForFiles(t *testing.T) {
	for descriptors, want := range map[int]int{64: 12, 256: 48, 1024: 336, 4096: 1488, 65536: 10_000, 1 << 20: 10_000} {
		got := Fit(10_000, descriptors)
		spare := descriptors - 2*got.Connections - 2*got.slots - got.queue
		if got.Connections != want || got.slots < 2 || spare < min(128, descriptors/2) {
			t.Errorf("%d descriptors give %+v with %d to spare, want %d connections", descriptors, got, spare, want)
		}
	}
}
