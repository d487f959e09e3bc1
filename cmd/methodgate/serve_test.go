package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

const token = "the-gateway-token-0123456789"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, w := range wanted {
		if !strings.Contains(text, w) {
			t.Errorf("%q is missing from %.1000s", w, text)
		}
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for", what)
		}
	}
}

func write(t *testing.T, path, content string) string {
	t.Helper()
	ok(t, os.MkdirAll(filepath.Dir(path), 0o700))
	ok(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func newGateway(t *testing.T, h http.Handler) (setting string) {
	g := httptest.NewServer(h)
	t.Cleanup(g.Close)
	return "METHODGATE_UPSTREAM=" + g.URL
}

// A running is the sidecar as a process of its own.
type running struct {
	*launch.Sidecar
	t *testing.T
}

func start(t *testing.T, stdout io.Writer, env ...string) running {
	t.Helper()
	cmd := exec.CommandContext(context.WithoutCancel(t.Context()), "methodgate")
	cmd.Stdout = stdout
	s, err := launch.Start(cmd, append(env, "GORACE="+noExitDelay)...)
	ok(t, err)
	t.Cleanup(func() {
		s.Stop()
		if log := s.Stderr.String(); t.Failed() || strings.Contains(log, "DATA RACE") ||
			strings.Contains(log+s.Stdout.String(), token) {
			t.Error(log)
		}
	})
	return running{s, t}
}

func (s running) connect(secret string, scopes ...string) *standin.Client {
	s.t.Helper()
	c, err := standin.Dial(s.t.Context(), s.URL(), standin.Login{Token: secret, Scopes: scopes})
	ok(s.t, err)
	s.t.Cleanup(func() { _ = c.CloseNow() })
	return c
}

func (s running) may(c *standin.Client, method string) bool {
	s.t.Helper()
	answer, err := c.Call(s.t.Context(), method, `{"note":"in-params"}`)
	ok(s.t, err)
	return answer.OK
}

func (s running) metric(name string, labels ...string) float64 {
	return must(s.Scrape(s.t.Context())).Sum("methodgate_"+name, labels...)
}

func (s running) signal(sig syscall.Signal) { ok(s.t, s.Cmd.Process.Signal(sig)) }

func (s running) get(url string) string {
	resp, err := http.DefaultClient.Do(must(http.NewRequestWithContext(s.t.Context(), http.MethodGet, "http://"+url, nil)))
	ok(s.t, err)
	defer resp.Body.Close()
	return fmt.Sprintf("%d %s", resp.StatusCode, must(io.ReadAll(resp.Body)))
}

func (s running) healthy() bool {
	return process{env: map[string]string{"METHODGATE_ADMIN_LISTEN": s.Admin}, stdout: io.Discard}.healthcheck() == nil
}

func TestPolicyReloads(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	path := write(t, dir+"/policy.yaml", "deny: [first]")
	s := start(t, nil, newGateway(t, &standin.Gateway{Token: token}), "METHODGATE_POLICY_FILE="+path)
	c := s.connect(token, "operator.admin")
	link := func(target, name string) {
		ok(t, os.Symlink(target, dir+"/new-link"))
		ok(t, os.Rename(dir+"/new-link", name))
	}
	applied := func(method string) { eventually(t, method, func() bool { return !s.may(c, method) }) }

	write(t, path, "deny: [place]") // the same size
	applied("place")
	ok(t, os.Rename(write(t, dir+"/next", "deny: [renamed]"), path))
	applied("renamed")
	for _, version := range []string{"one", "two"} { // as Kubernetes updates a ConfigMap
		write(t, dir+"/.."+version+"/policy.yaml", "deny: ["+version+"]")
		link(".."+version, dir+"/..data")
		if version == "one" {
			link("..data/policy.yaml", path)
		}
		applied(version)
	}
	s.signal(syscall.SIGHUP)
	eventually(t, "SIGHUP", func() bool { return s.metric("reloads_total", `result="success"`) == 5 })

	for i, spoil := range []func(){func() { write(t, path, "deny: [") }, func() { write(t, path, "") }, func() { ok(t, os.Remove(path)) }} {
		spoil()
		eventually(t, "the failure", func() bool { return s.metric("reloads_total", `result="failure"`) == float64(i+1) })
		if s.may(c, "two") || !s.may(c, "first") {
			t.Error("the last good policy is not in force")
		}
	}
	if contains(t, s.Stderr.String(), "reload failed", "policy.yaml:1"); s.metric("reload_failing") != 1 {
		t.Error("reload_failing is not set")
	}
	write(t, path, "{deny: [mended], tests: [{key: gone, allow: health}]}") // a test that fails only warns
	eventually(t, "recovery", func() bool {
		return s.metric("reload_failing") == 0 && strings.Contains(s.Stderr.String(), "there is no key")
	})
}

func TestKeysAndTheTokenFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	policy := write(t, dir+"/policy.yaml",
		"keys: [{name: bot, scopes: [operator.read], expires: 2999-01-01, hash: '"+authz.HashKey("k").String()+"'}]")
	s := start(t, nil, newGateway(t, &standin.Gateway{Token: token}), "METHODGATE_AUDIT=all",
		"METHODGATE_POLICY_FILE="+policy, "METHODGATE_UPSTREAM_TOKEN_FILE="+write(t, dir+"/token", "stale\n"))
	if s.connect("k").Hello.OK {
		t.Error("a stale token worked")
	}
	write(t, dir+"/token", " "+token+"\r\n")
	eventually(t, "the new token", func() bool { return s.metric("reloads_total", `file="token"`) == 1 })
	c := s.connect("k")
	if !s.may(c, "health") || s.may(c, "chat.send") || s.metric("key_requests_total", `key="bot"`) != 2 {
		t.Error("the key is not enforced and counted")
	}

	// Every metric has a series by now.
	docs := string(must(os.ReadFile("../../docs/reference.md")))
	for _, m := range regexp.MustCompile(`# TYPE (methodgate_\w+)`).FindAllStringSubmatch(string(must(s.Scrape(t.Context()))), -1) {
		contains(t, docs, "`"+m[1]+"`")
	}

	write(t, policy, "keys: []")
	if code := c.Closed(t.Context()); code != 1008 {
		t.Errorf("revoking closed with %d, want 1008", code)
	}
	eventually(t, "the key's expiry to go", func() bool { return s.metric("key_expiry_timestamp_seconds") == 0 })
	s.Stop()
	contains(t, s.Stdout.String(),
		`"key":"bot","role":"operator","scopes":["operator.read"],"method":"health","id":"2","decision":"allow"`)
	if strings.Contains(s.Stdout.String()+s.Stderr.String(), "in-params") {
		t.Error("params were logged")
	}
}

func TestProbes(t *testing.T) {
	t.Parallel()
	var state atomic.Int32
	s := start(t, nil, newGateway(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if state.Load() == 0 {
			panic(http.ErrAbortHandler)
		}
		if state.Load() == 1 || r.URL.Path != "/startupz" {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})))
	s.signal(syscall.SIGHUP) // with nothing to reload
	for i, want := range []string{"503 the gateway is unreachable", "503 the gateway's /startupz answers 503", "200 ready"} {
		state.Store(int32(i))
		contains(t, s.get(s.Admin+"/healthz"), "200")
		contains(t, s.get(s.Admin+"/readyz"), want)
		if s.healthy() != (i == 2) || s.metric("upstream_up") != float64(i/2) {
			t.Errorf("healthcheck or upstream_up disagrees with %q", want)
		}
	}
	if strings.Contains(s.get(s.Addr+"/metrics"), "methodgate_") {
		t.Error("the client listener serves metrics")
	}
	if s.Stop() != 0 || s.healthy() {
		t.Error("the stop was not clean")
	}
}

func TestStop(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, drain string
		then        func(s running, release func())
		answered    bool
		status      int
	}{
		{"the answer comes", "1h", func(_ running, release func()) { release() }, true, 0},
		{"it never does", "2s", func(running, func()) {}, false, 0},
		{"a second signal", "1h", func(s running, _ func()) { s.signal(syscall.SIGINT) }, false, 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			held, release := context.WithCancel(t.Context())
			defer release()
			seen := make(chan struct{})
			s := start(t, nil, "METHODGATE_DRAIN_TIMEOUT="+c.drain,
				newGateway(t, &standin.Gateway{Token: token, Seen: func(standin.Frame) { close(seen); <-held.Done() }}))
			client := s.connect(token, "operator.read")
			ok(t, client.Write(t.Context(), 1, []byte(`{"type":"req","id":"slow","method":"health"}`)))
			<-seen
			s.signal(syscall.SIGTERM)
			eventually(t, "the listener to close", func() bool {
				conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", s.Addr)
				return err != nil || conn.Close() != nil
			})
			if s.healthy() {
				t.Error("ready while stopping")
			}
			c.then(s, release)
			if c.answered && must(client.Next(t.Context())).ID != "slow" {
				t.Error("the answer was lost")
			}
			code := client.Closed(t.Context())
			<-s.Exited
			if status := s.Cmd.ProcessState.ExitCode(); status != c.status || status == 0 && code != 1012 {
				t.Errorf("close code %d, exit status %d", code, status)
			}
		})
	}
}

func TestStuckAuditReader(t *testing.T) {
	t.Parallel()
	r, w, err := os.Pipe()
	ok(t, err)
	defer w.Close()
	s := start(t, w, newGateway(t, &standin.Gateway{Token: token}), "METHODGATE_AUDIT=all")
	c := s.connect(token, "operator.read")
	// More requests than the queue and the pipe hold. They go without waiting for answers:
	// on a busy machine, that many round trips take minutes.
	const requests = 10_000
	go func() {
		for range requests {
			_ = c.Write(t.Context(), 1, []byte(`{"type":"req","id":"1","method":"health"}`)) // the reads below fail too
		}
	}()
	for range requests {
		must(c.Next(t.Context()))
	}
	if s.metric("audit_dropped_total") == 0 {
		t.Error("no line was dropped")
	}
	ok(t, r.Close())
	if !s.may(c, "health") || c.CloseNow() != nil || s.Stop() != 0 {
		t.Error("a closed standard output harmed the sidecar")
	}
}

// newCertificate writes a self-signed certificate, and returns a client that trusts only it.
func newCertificate(t *testing.T, dir string) *http.Client {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour)}
	certificate := pem.EncodeToMemory(&pem.Block{
		Type:  "CERTIFICATE",
		Bytes: must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)),
	})
	write(t, dir+"/tls.crt", string(certificate))
	write(t, dir+"/tls.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))})))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(certificate)
	return &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}
}

func TestTLSOnBothSides(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	gateway := httptest.NewTLSServer(&standin.Gateway{Token: token})
	t.Cleanup(gateway.Close)
	upstream := "METHODGATE_UPSTREAM=wss://" + gateway.Listener.Addr().String()
	if start(t, nil, upstream).healthy() {
		t.Error("a gateway that nothing vouches for was trusted")
	}

	login := standin.Login{Token: token, Scopes: []string{"operator.read"}}
	login.Options.HTTPClient = newCertificate(t, dir)
	s := start(t, nil, upstream, "METHODGATE_TLS_CERT_FILE="+dir+"/tls.crt", "METHODGATE_TLS_KEY_FILE="+dir+"/tls.key",
		"METHODGATE_UPSTREAM_CA_FILE="+write(t, dir+"/ca.crt",
			string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: gateway.Certificate().Raw}))))
	c := must(standin.Dial(t.Context(), "wss://"+s.Addr, login))
	defer func() { _ = c.CloseNow() }()

	login.Options.HTTPClient = newCertificate(t, dir)
	eventually(t, "the new certificate", func() bool {
		next, err := standin.Dial(t.Context(), "wss://"+s.Addr, login)
		return err == nil && next.CloseNow() == nil
	})
	if !must(c.Call(t.Context(), "health", `"`+strings.Repeat("x", 1<<20)+`"`)).OK || s.may(c, "config.set") || !s.healthy() {
		t.Error("the older connection did not last")
	}
}

func TestABrokenPolicyFileKeepsNoKeyThatItLacks(t *testing.T) {
	t.Parallel()
	entry := func(name string) string {
		return "- {name: " + name + ", scopes: [operator.read], hash: " + authz.HashKey(name).String() + "}\n"
	}
	good := "deny: [status]\nkeys:\n" + entry("kept") + entry("dropped")
	path := write(t, t.TempDir()+"/policy.yaml", good)
	s := start(t, nil, newGateway(t, &standin.Gateway{Token: token}), "METHODGATE_POLICY_FILE="+path,
		"METHODGATE_UPSTREAM_TOKEN="+token)
	kept, dropped := s.connect("kept"), s.connect("dropped")
	write(t, path, "kyes:\n"+entry("kept")+"#"+entry("dropped"))
	if dropped.Closed(soon(t)) != 1008 || s.connect("dropped").Hello.OK || !s.may(kept, "health") || s.may(kept, "status") {
		t.Error("a typo kept a key that was taken out, or changed something else")
	}
	ok(t, os.Remove(path))
	if kept.Closed(soon(t)) != 1008 {
		t.Error("a key outlived its file")
	}
	write(t, path, good)
	eventually(t, "the key to work again", func() bool { return s.connect("dropped").Hello.OK })
	contains(t, s.Stderr.String(), `outside a comment","key":"dropped"`, `outside a comment","key":"kept"`)
}

func soon(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}
