//go:build e2e

package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"
)

// These tests need root for the faults that they make, and no real gateway.

func TestAStreamToAClientThatHasVanishedEnds(t *testing.T) {
	pod, outside := twoNetworks(t)
	ended := make(chan string, 2)
	var server *httptest.Server
	pod.do(func() {
		server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			defer func() { ended <- r.URL.Path }()
			for tick := time.Tick(50 * time.Millisecond); r.Context().Err() == nil; <-tick {
				if r.URL.Path == "/busy" {
					fmt.Fprint(w, "data: more\n\n")
				}
				w.(http.Flusher).Flush()
			}
		}))
	})
	defer server.Close()
	g := newGateway(t, current)
	g.network = pod
	s := g.sidecar(t, "METHODGATE_UPSTREAM="+server.URL, "METHODGATE_LISTEN=:18788", "METHODGATE_STALL_TIMEOUT=2s")
	defer s.Stop()
	for _, path := range []string{"/busy", "/silent"} {
		resp, err := outside.client().Do(must(http.NewRequestWithContext(soon(t), http.MethodGet, "http://"+podAddr+":18788"+path, nil)))
		check(t, err)
		defer resp.Body.Close()
	}
	run(t, "", "ip", "-n", string(outside), "address", "flush", "dev", "eth0")
	eventually(t, "both streams to end at the gateway", func() bool { return len(ended) == 2 })
}

func TestAKeyIsRevokedOnAFullDisk(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("mounting needs root")
	}
	const script = `mount -t tmpfs -o size=64k tmpfs "$1" && cd "$1"
		"$0" key add gone --for monitor --file policy.yaml && "$0" key add kept --for monitor --file policy.yaml
		cat /dev/zero >filler
		"$0" key revoke gone --file policy.yaml && "$0" key list --file policy.yaml
		"$0" key rotate kept --file policy.yaml 2>&1 >/dev/full || true`
	out := run(t, "", "unshare", "--mount", "sh", "-c", script, newGateway(t, current).binary, t.TempDir())
	if contains(t, out, "\nkept ", "is lost since it cannot be printed"); strings.Contains(out, "\ngone ") {
		t.Errorf("the key is still there:\n%s", out)
	}
}

func TestAnOlderGatewayWithNoControlUIIsReady(t *testing.T) {
	s := newGateway(t, middle).configure(t, `"controlUi":{"enabled":false}`).start(t).sidecar(t)
	contains(t, expect(t, http.StatusOK, http.MethodGet, "http://"+s.Admin+"/readyz", "", ""), "ready")
}
