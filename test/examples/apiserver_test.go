package examples

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// An apiServer is a real one, on loopback, with the controllers that make pods. There is no kubelet, so no pod runs.
type apiServer struct{ kubeconfig string }

// tool returns the path of a program that install.sh has fetched.
func tool(name string) string { return filepath.Join(os.Getenv("KUBE_HOME"), "bin", name) }

func freeAddress(t *testing.T) string {
	l := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	defer l.Close()
	return l.Addr().String()
}

func background(t *testing.T, dir, line string) {
	words := strings.Fields(line)
	cmd := exec.CommandContext(t.Context(), tool(words[0]), words[1:]...)
	cmd.Dir = dir
	must(cmd, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // which the end of the context has killed
}

func startAPIServer(t *testing.T) apiServer {
	dir := t.TempDir()
	server := apiServer{dir + "/config"}
	etcd, peer, address := freeAddress(t), freeAddress(t), freeAddress(t)
	_, port, _ := net.SplitHostPort(address)
	must(dir, os.WriteFile(dir+"/tokens", []byte("secret,admin,admin,system:masters\n"), 0o600))
	must(dir, os.WriteFile(server.kubeconfig, fmt.Appendf(nil, `{"apiVersion":"v1","kind":"Config","current-context":"c",
		"clusters":[{"name":"c","cluster":{"server":"https://%s","certificate-authority":"certs/apiserver.crt"}}],
		"users":[{"name":"u","user":{"token":"secret"}}],"contexts":[{"name":"c","context":{"cluster":"c","user":"u"}}]}`, address), 0o600))
	must(exec.CommandContext(t.Context(), "openssl", "genrsa", "-out", dir+"/sa.key", "2048").Output())

	background(t, dir, "etcd --unsafe-no-fsync --listen-client-urls http://"+etcd+" --advertise-client-urls http://"+etcd+" --listen-peer-urls http://"+peer)
	background(t, dir, "kube-apiserver --etcd-servers http://"+etcd+" --secure-port "+port+` --cert-dir certs --bind-address 127.0.0.1
		--advertise-address 127.0.0.1 --endpoint-reconciler-type none --service-cluster-ip-range 10.0.0.0/24 --token-auth-file tokens
		--authorization-mode RBAC --service-account-issuer https://localhost --service-account-key-file sa.key --service-account-signing-key-file sa.key`)
	server.await(t, "get --raw /readyz", "ok")
	background(t, dir, "kube-controller-manager --kubeconfig config --leader-elect=false --secure-port 0 --controllers deployment,replicaset,statefulset,serviceaccount")
	return server
}

func (s apiServer) try(t *testing.T, line string) (string, error) {
	args := append([]string{"--kubeconfig", s.kubeconfig, "--cache-dir", filepath.Dir(s.kubeconfig)}, strings.Fields(line)...)
	out, err := exec.CommandContext(t.Context(), tool("kubectl"), args...).CombinedOutput()
	return string(out), err
}

func (s apiServer) kubectl(t *testing.T, line string) string {
	t.Helper()
	out, err := s.try(t, line)
	if err != nil {
		t.Fatalf("kubectl %s: %v\n%s", line, err, out)
	}
	return out
}

func (s apiServer) await(t *testing.T, line, want string) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(300 * time.Millisecond) {
		out, _ := s.try(t, line)
		if strings.TrimSpace(out) == want {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("kubectl %s: want %s, and got\n%s", line, want, out)
		}
	}
}
