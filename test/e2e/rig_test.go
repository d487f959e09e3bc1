//go:build e2e

// Package e2e runs the built binary between real clients and real gateways.
// make e2e installs what it needs and names that folder in E2E_HOME. Tests run two at a time, but for those that keep a browser busy.
package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

type release string

const (
	current release = "2026.9.6"
	middle  release = "2026.7.35"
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

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func lacks(t testing.TB, text, unwanted string) {
	t.Helper()
	if strings.Contains(text, unwanted) {
		t.Errorf("%q is in %.2000s", unwanted, text)
	}
}

func contains(t testing.TB, text string, wanted ...string) {
	t.Helper()
	for _, w := range wanted {
		if !strings.Contains(text, w) {
			t.Errorf("%q is missing from:\n%.3000s", w, text)
		}
	}
}

// logs waits for each text: a line comes through a pipe, and may trail the answer that it is about.
func logs(t testing.TB, out *launch.Output, wanted ...string) {
	t.Helper()
	for _, w := range wanted {
		eventually(t, w+" in the log", func() bool { return strings.Contains(out.String(), w) })
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !done(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting for", what)
		}
	}
}

func soon(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func installed(parts ...string) string {
	return filepath.Join(append([]string{os.Getenv("E2E_HOME")}, parts...)...)
}

func writeFile(t testing.TB, path, content string) {
	t.Helper()
	check(t, os.WriteFile(path, []byte(content), 0o600))
}

func readFile(path string) string { return string(must(os.ReadFile(path))) }

// run runs a command that must succeed, and returns its standard output.
func run(t testing.TB, stdin string, args ...string) string {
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

// freePort returns one whose next is free too, since a gateway also listens there. It is below
// those that the system hands out, of which any connection could take one before the server starts.
func freePort(t testing.TB) int {
	isFree := func(port int) bool {
		l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", fmt.Sprint("127.0.0.1:", port))
		return err == nil && l.Close() == nil
	}
	for range 100 {
		if port := 20_000 + 2*rand.IntN(6000); isFree(port) && isFree(port+1) {
			return port
		}
	}
	t.Fatal("there is no free port")
	return 0
}

// A gateway is a real one, and the means to put a sidecar in front of it.
type gateway struct {
	release
	binary   string
	port     int
	home     string
	network  network
	tls      bool
	prompts  *launch.Output // what its mock model was sent
	reported *atomic.Int64  // the tokens that it has reported
	bill     *bill
	process  *launch.Process
}

// config keeps a gateway on loopback and stops it from calling out. settings
// are members of its gateway object.
func (r release) config(settings string) string {
	models := `,"models":{"catalogRefresh":{"enabled":false}}`
	if r != current {
		models = ""
	}
	return `{"gateway":{` + settings + `},"update":{"checkOnStart":false},"discovery":{"mdns":{"mode":"off"}},"browser":{"enabled":false},
		"plugins":{"enabled":false},"agents":{"defaults":{"heartbeat":{"every":"0m"}}}` + models + `}`
}

func (r release) command(ctx context.Context, home string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, installed("node/bin/node"),
		append([]string{installed(string(r), "node_modules/openclaw/openclaw.mjs")}, args...)...)
	cmd.Dir, cmd.Env = home, r.env(home)
	return cmd
}

func (release) env(home string) []string {
	env := []string{
		"PATH=" + installed("node/bin") + ":/usr/bin:/bin",
		"HOME=" + home,
		"OPENCLAW_STATE_DIR=" + home + "/state",
		"OPENCLAW_CONFIG_PATH=" + home + "/openclaw.json",
		"DO_NOT_TRACK=1",
		"NO_COLOR=1",
	}
	for name := range strings.FieldsSeq(`DISABLE_BONJOUR NO_AUTO_UPDATE NO_RESPAWN SKIP_CHANNELS SKIP_GMAIL_WATCHER
		SKIP_BROWSER_CONTROL_SERVER SKIP_CANVAS_HOST SKIP_STARTUP_MODEL_PREWARM`) {
		env = append(env, "OPENCLAW_"+name+"=1")
	}
	return env
}

func newGateway(t testing.TB, r release) *gateway {
	g := &gateway{release: r, binary: must(launch.Build(t.Context(), t.TempDir())), bill: new(bill), port: freePort(t), home: t.TempDir()}
	if os.Getenv(aloneVariable) != "" {
		g.port = 18789
	}
	return g
}

const trusting = `"trustedProxies":["127.0.0.1"],"controlUi":{"allowedOrigins":["http://claw.example.com"]}`

// configure takes members of the gateway object, and whole configs to merge in.
func (g *gateway) configure(t testing.TB, settings string, more ...string) *gateway {
	config := map[string]any{}
	base := g.config(
		fmt.Sprintf(`"mode":"local","bind":"loopback","port":%d,"auth":{"mode":"token","token":%q},%s`, g.port, token, settings),
	)
	for _, text := range append([]string{base, `{"logging":{"file":"` + g.home + `/log"}}`}, more...) {
		var part map[string]any
		check(t, json.Unmarshal([]byte(text), &part))
		merge(config, part)
	}
	writeFile(t, g.home+"/openclaw.json", string(must(json.Marshal(config))))
	return g
}

// merge takes a null to remove a field.
func merge(into, from map[string]any) {
	for name, value := range from {
		inner, both := value.(map[string]any)
		if existing, ok := into[name].(map[string]any); ok && both {
			merge(existing, inner)
		} else if into[name] = value; value == nil {
			delete(into, name)
		}
	}
}

func (g *gateway) start(t testing.TB) *gateway {
	return g.launch(t, g.command(context.WithoutCancel(t.Context()), g.home, "gateway", "run"))
}

func (g *gateway) launch(t testing.TB, cmd *exec.Cmd) *gateway {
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
		return err == nil && c.CloseNow() == nil && c.Hello.Error.Code != "UNAVAILABLE"
	})
	return g
}

func (g *gateway) addr() string { return fmt.Sprint("127.0.0.1:", g.port) }

func (g *gateway) url() string {
	return map[bool]string{false: "ws://", true: "wss://"}[g.tls] + g.addr()
}

func (g *gateway) sidecar(t testing.TB, env ...string) (s *launch.Sidecar) {
	t.Helper()
	g.network.do(func() {
		s = must(launch.Start(exec.CommandContext(context.WithoutCancel(t.Context()), g.binary),
			append([]string{"METHODGATE_UPSTREAM=" + g.url(), "METHODGATE_STATE_DIR=" + t.TempDir()}, env...)...))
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

// A keyring is a policy file of keys.
type keyring struct{ path string }

func keyOf(name string) string { return "mg_" + name + "-0123456789abcdefghijklmnopqrstuvwxyz" }

// set takes each key's name, then the rest of its entry.
func (k keyring) set(t testing.TB, entries ...string) {
	text := "keys:\n"
	for i := 0; i < len(entries); i += 2 {
		text += fmt.Sprintf("  - {name: %s, hash: '%s', %s}\n", entries[i], authz.HashKey(keyOf(entries[i])), entries[i+1])
	}
	writeFile(t, k.path, text)
}

func (g *gateway) keySidecar(t testing.TB, entries ...string) (*launch.Sidecar, keyring) {
	keys := keyring{t.TempDir() + "/policy.yaml"}
	keys.set(t, entries...)
	return g.sidecar(t, "METHODGATE_PROFILE=auto", "METHODGATE_UPSTREAM_TOKEN="+token, "METHODGATE_POLICY_FILE="+keys.path), keys
}

// A keyFile is a policy file that the key commands edit.
type keyFile struct {
	*gateway
	env []string
}

func (g *gateway) keyFile(t testing.TB) keyFile {
	return keyFile{
		g,
		[]string{
			"METHODGATE_PROFILE=auto",
			"METHODGATE_UPSTREAM_TOKEN=" + token,
			"METHODGATE_POLICY_FILE=" + t.TempDir() + "/policy.yaml",
			"METHODGATE_STATE_DIR=" + t.TempDir(),
			fmt.Sprintf("METHODGATE_TIME_ZONE=Etc/GMT%+d", time.Now().UTC().Hour()-12), // where it is noon, so that no budget renews
		},
	}
}

func (f keyFile) policyPath() string { return strings.TrimPrefix(f.env[2], "METHODGATE_POLICY_FILE=") }

func (f keyFile) key(t testing.TB, args string) string {
	t.Helper()
	return f.methodgate(t, "key "+args)
}

func (f keyFile) methodgate(t testing.TB, args string) string {
	t.Helper()
	return strings.TrimSpace(run(t, "", slices.Concat([]string{"env"}, f.env, []string{f.binary}, strings.Fields(args))...))
}
