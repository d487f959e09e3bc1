//go:build e2e

// Package e2e runs the built binary between real clients and real gateways.
// make e2e installs what it needs and names that folder in E2E_HOME.
package e2e

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/launch"
	"methodgate/internal/standin"
)

type release string

const (
	current release = "2026.9.6"
	old     release = "2026.2.17"

	token = "e2e-shared-token-5f1c9a"
	admin = "operator.admin"
	read  = "operator.read"
	write = "operator.write"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, w := range wanted {
		if !strings.Contains(text, w) {
			t.Errorf("%q is missing from:\n%.3000s", w, text)
		}
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !done(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for", what)
		}
	}
}

func soon(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func installed(parts ...string) string {
	return filepath.Join(append([]string{os.Getenv("E2E_HOME")}, parts...)...)
}

func writeFile(t *testing.T, path, content string) {
	t.Helper()
	check(t, os.WriteFile(path, []byte(content), 0o600))
}

func readFile(path string) string { return string(must(os.ReadFile(path))) }

// run runs a command that must succeed, and returns its standard output.
func run(t *testing.T, stdin string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(stdin), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", args, err, out, &stderr)
	}
	return string(out)
}

func freePort(t *testing.T) int {
	l := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	defer l.Close()
	return l.Addr().(*net.TCPAddr).Port
}

// A gateway is a real one, and the means to put a sidecar in front of it.
type gateway struct {
	release
	binary  string
	port    int
	home    string
	network network
	process *launch.Process
}

// config keeps a gateway on loopback and stops it from calling out. settings
// are members of its gateway object.
func (r release) config(settings string) string {
	models := `,"models":{"catalogRefresh":{"enabled":false}}`
	if r == old {
		models = ""
	}
	return `{"gateway":{` + settings + `},"update":{"checkOnStart":false},"discovery":{"mdns":{"mode":"off"}},"browser":{"enabled":false},
		"plugins":{"enabled":false},"agents":{"defaults":{"heartbeat":{"every":"0m"}}}` + models + `}`
}

func (r release) command(ctx context.Context, home string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, installed("node/bin/node"), append([]string{installed(string(r), "node_modules/openclaw/openclaw.mjs")}, args...)...)
	cmd.Dir, cmd.Env = home, r.env(home)
	return cmd
}

func (release) env(home string) []string {
	env := []string{"PATH=" + installed("node/bin") + ":/usr/bin:/bin", "HOME=" + home, "OPENCLAW_STATE_DIR=" + home + "/state",
		"OPENCLAW_CONFIG_PATH=" + home + "/openclaw.json", "DO_NOT_TRACK=1", "NO_COLOR=1"}
	for name := range strings.FieldsSeq(`DISABLE_BONJOUR NO_AUTO_UPDATE NO_RESPAWN SKIP_CHANNELS SKIP_GMAIL_WATCHER SKIP_CRON
		SKIP_BROWSER_CONTROL_SERVER SKIP_CANVAS_HOST SKIP_STARTUP_MODEL_PREWARM`) {
		env = append(env, "OPENCLAW_"+name+"=1")
	}
	return env
}

func newGateway(t *testing.T, r release) *gateway {
	return &gateway{release: r, binary: must(launch.Build(t.Context(), t.TempDir())), port: freePort(t), home: t.TempDir()}
}

const trusting = `"trustedProxies":["127.0.0.1"],"controlUi":{"allowedOrigins":["http://claw.example.com"]}`

func (g *gateway) configure(t *testing.T, settings string) *gateway {
	writeFile(t, g.home+"/openclaw.json", g.config(fmt.Sprintf(`"mode":"local","bind":"loopback","port":%d,"auth":{"mode":"token","token":%q},%s`, g.port, token, settings)))
	return g
}

func (g *gateway) start(t *testing.T) *gateway {
	return g.launch(t, g.command(context.WithoutCancel(t.Context()), g.home, "gateway", "run"))
}

func (g *gateway) launch(t *testing.T, cmd *exec.Cmd) *gateway {
	t.Helper()
	g.network.do(func() { g.process = must(launch.Run(cmd)) })
	process := g.process
	t.Cleanup(func() { process.Stop() })
	eventually(t, "the gateway", func() bool {
		select {
		case <-process.Exited:
			t.Fatalf("the gateway exited:\n%s%s", &process.Stdout, &process.Stderr)
		default:
		}
		login := standin.Login{Token: token}
		login.Options.HTTPClient = g.network.client()
		c, err := standin.Dial(soon(t), g.url(), login)
		return err == nil && c.CloseNow() == nil && c.Hello.OK
	})
	return g
}

func (g *gateway) url() string { return fmt.Sprintf("ws://127.0.0.1:%d", g.port) }

func (g *gateway) sidecar(t *testing.T, env ...string) (s *launch.Sidecar) {
	t.Helper()
	g.network.do(func() {
		s = must(launch.Start(exec.CommandContext(context.WithoutCancel(t.Context()), g.binary), append([]string{"METHODGATE_UPSTREAM=" + g.url()}, env...)...))
	})
	t.Cleanup(func() {
		s.Stop()
		if out := s.Stdout.String() + s.Stderr.String(); strings.Contains(out, token) || strings.Contains(out, "mg_") {
			t.Errorf("a secret is in the sidecar's output:\n%s", out)
		} else if t.Failed() {
			t.Log(&s.Stderr)
		}
	})
	return s
}

// cli runs the release's own CLI, as a user who has never connected before.
func (r release) cli(t *testing.T, url, secret, method, params string) (string, bool) {
	t.Helper()
	home := t.TempDir()
	writeFile(t, home+"/openclaw.json", r.config(`"mode":"local"`))
	out, err := r.command(soon(t), home, "gateway", "call", method, "--params", params, "--url", url, "--token", secret, "--json", "--timeout", "60000").CombinedOutput()
	return string(out), err == nil
}

func (r release) cliAllowed(t *testing.T, url, secret, method string, wanted ...string) {
	t.Helper()
	out, ok := r.cli(t, url, secret, method, "{}")
	if contains(t, out, wanted...); !ok {
		t.Errorf("the CLI failed to call %s:\n%s", method, out)
	}
}

func (r release) cliRefused(t *testing.T, url, secret, method, wanted string) {
	t.Helper()
	out, ok := r.cli(t, url, secret, method, "{}")
	if contains(t, out, wanted); ok {
		t.Errorf("the CLI was let call %s", method)
	}
}

func newDevice() ed25519.PrivateKey {
	_, private, err := ed25519.GenerateKey(nil)
	return must(private, err)
}

func paired(role string, scopes ...string) standin.Login {
	return standin.Login{Role: role, Scopes: scopes, Token: token, Device: newDevice()}
}

func dial(t *testing.T, url string, login standin.Login) *standin.Client {
	t.Helper()
	c, err := standin.Dial(soon(t), url, login)
	check(t, err)
	t.Cleanup(func() { _ = c.CloseNow() })
	return c
}

func connect(t *testing.T, url string, login standin.Login) *standin.Client {
	t.Helper()
	c := dial(t, url, login)
	if !c.Hello.OK {
		t.Fatalf("connect failed: %s", c.Hello.Raw)
	}
	return c
}

func call(t *testing.T, c *standin.Client, method, params string) standin.Frame {
	t.Helper()
	answer, err := c.Call(soon(t), method, params)
	check(t, err)
	return answer
}

func allowed(t *testing.T, c *standin.Client, method string) string {
	t.Helper()
	answer := call(t, c, method, "{}")
	if !answer.OK {
		t.Errorf("%s failed: %s", method, answer.Raw)
	}
	return string(answer.Payload)
}

// refused expects the sidecar's refusal, whose wording the gateway does not use.
func refused(t *testing.T, c *standin.Client, method, reason string) {
	t.Helper()
	if answer := call(t, c, method, "{}"); answer.Error.Code != "FORBIDDEN" || !strings.HasPrefix(answer.Error.Message, "unauthorized: "+reason) {
		t.Errorf("%s: want the refusal %q, got %s", method, reason, answer.Raw)
	}
}

type hello struct {
	Features struct{ Methods []string }
	Auth     struct{ Scopes []string }
}

func helloOf(t *testing.T, payload []byte) (h hello) {
	t.Helper()
	check(t, json.Unmarshal(payload, &h))
	return h
}

func fetch(t *testing.T, verb, url, secret, body string) (int, string) {
	t.Helper()
	req := must(http.NewRequestWithContext(soon(t), verb, url, strings.NewReader(body)))
	if secret != "" {
		req.Header.Set("Authorization", "Bearer "+secret)
	}
	req.Header.Set("Content-Type", "application/json")
	resp, err := http.DefaultClient.Do(req)
	check(t, err)
	defer resp.Body.Close()
	return resp.StatusCode, string(must(io.ReadAll(resp.Body)))
}

// A keyring is a policy file of keys.
type keyring struct{ path string }

func keyOf(name string) string { return "mg_" + name + "-0123456789abcdefghijklmnopqrstuvwxyz" }

// set takes each key's name, then the rest of its entry.
func (k keyring) set(t *testing.T, entries ...string) {
	text := "keys:\n"
	for i := 0; i < len(entries); i += 2 {
		text += fmt.Sprintf("  - {name: %s, hash: '%s', %s}\n", entries[i], authz.HashKey(keyOf(entries[i])), entries[i+1])
	}
	writeFile(t, k.path, text)
}

func (g *gateway) keySidecar(t *testing.T, entries ...string) (*launch.Sidecar, keyring) {
	keys := keyring{t.TempDir() + "/policy.yaml"}
	keys.set(t, entries...)
	return g.sidecar(t, "METHODGATE_PROFILE=openclaw-2026.9", "METHODGATE_UPSTREAM_TOKEN="+token, "METHODGATE_POLICY_FILE="+keys.path), keys
}
