//go:build e2e

package e2e

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"methodgate/internal/testrig/standin"
)

// A network is a network namespace that a test made, or if empty the test's own.
type network string

// do runs f inside n. Sockets and processes that f makes stay there.
func (n network) do(f func()) {
	if n == "" {
		f()
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread() // and never unlock, so that the thread ends with the goroutine
		ns := must(os.Open("/run/netns/" + string(n)))
		defer ns.Close()
		must(ns, unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET))
		f()
	}()
	<-done
}

func (n network) client() *http.Client {
	return &http.Client{
		Transport: &http.Transport{
			DisableKeepAlives: true,
			TLSClientConfig:   &tls.Config{InsecureSkipVerify: true},
			DialContext: func(ctx context.Context, kind, addr string) (conn net.Conn, err error) {
				n.do(func() { conn, err = new(net.Dialer).DialContext(ctx, kind, addr) })
				return conn, err
			},
		},
	}
}

const podAddr, outsideAddr = "198.51.100.1", "198.51.100.2"

// twoNetworks joins two new namespaces to each other and to nothing else.
func twoNetworks(t *testing.T) (pod, outside network) {
	if os.Geteuid() != 0 {
		t.Skip("making network namespaces needs root")
	}
	ip := func(args string) {
		if out, err := exec.CommandContext(context.WithoutCancel(t.Context()), "ip", strings.Fields(args)...).
			CombinedOutput(); err != nil {
			t.Fatalf("ip %s: %v\n%s", args, err, out)
		}
	}
	id := rand.Text()
	pod, outside = network("methodgate-pod-"+id), network("methodgate-outside-"+id)
	for _, n := range []network{pod, outside} {
		ip("netns add " + string(n))
		t.Cleanup(func() { ip("netns delete " + string(n)) })
	}
	ip(fmt.Sprintf("-n %s link add eth0 type veth peer name eth0 netns %s", pod, outside))
	for n, addr := range map[network]string{pod: podAddr, outside: outsideAddr} {
		ip(fmt.Sprintf("-n %s address add %s/24 dev eth0", n, addr))
		ip(fmt.Sprintf("-n %s link set eth0 up", n))
		ip(fmt.Sprintf("-n %s link set lo up", n))
	}
	return pod, outside
}

const aloneVariable = "E2E_ALONE"

// isAlone reports whether the test has a network to itself, and so the default ports. If not, it first runs the test in one.
func isAlone(t *testing.T) bool {
	if os.Getenv(aloneVariable) != "" {
		return true
	}
	pod, _ := twoNetworks(t)
	again := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.timeout=20m", "-test.run=^"+t.Name()+"$")
	again.Env = append(os.Environ(), aloneVariable+"=1")
	var out []byte
	var err error
	pod.do(func() { out, err = again.CombinedOutput() })
	t.Logf("%s", out)
	check(t, err)
	return false
}

func TestFromAnotherNetwork(t *testing.T) {
	t.Parallel()
	for _, r := range []release{current, old} {
		t.Run(string(r), func(t *testing.T) {
			pod, outside := twoNetworks(t)
			g := newGateway(t, r).configure(t, trusting)
			g.network = pod
			g.start(t).sidecar(t, "METHODGATE_LISTEN=:18788")
			const url = "ws://" + podAddr + ":18788"

			for _, forged := range []http.Header{
				nil,
				{"X-Forwarded-For": {"127.0.0.1"}, "X-Real-Ip": {"127.0.0.1"}, "Forwarded": {"for=127.0.0.1"}, "X-Forwarded-Host": {"localhost"}},
				{"X-Forwarded-For": {"192.0.2.77"}},
			} {
				login := paired("operator", admin)
				login.Options.HTTPClient, login.Options.HTTPHeader, login.Options.Host = outside.client(), forged, "localhost"
				if c := dial(t, url, login); c.Hello.Error.Code != "NOT_PAIRED" {
					t.Errorf("with %v, a remote client did not have to pair: %.300s", forged, c.Hello.Raw)
				}
			}
			local := paired("operator", admin)
			local.Options.HTTPClient = pod.client()
			pending := allowed(t, connect(t, "ws://127.0.0.1:18788", local), "device.pair.list")
			if strings.Count(pending, outsideAddr) != 3 || strings.Contains(pending, "192.0.2.77") {
				t.Errorf("the gateway did not see the client's own address three times:\n%s", pending)
			}

			local.Options.HTTPClient = outside.client()
			if _, err := standin.Dial(soon(t), fmt.Sprintf("ws://%s:%d", podAddr, g.port), local); !errors.Is(err,
				syscall.ECONNREFUSED) {
				t.Errorf("dialling the gateway's own port from outside: %v", err)
			}

			keys := keyring{t.TempDir() + "/policy.yaml"}
			keys.set(t, "far", "scopes: [operator.read]")
			g.sidecar(t, "METHODGATE_LISTEN=:18787", "METHODGATE_UPSTREAM_TOKEN="+token, "METHODGATE_POLICY_FILE="+keys.path)
			holder := remote("far", "linux")
			holder.Options.HTTPClient = outside.client()
			allowed(t, connect(t, "ws://"+podAddr+":18787", holder), "status")
		})
	}
}
