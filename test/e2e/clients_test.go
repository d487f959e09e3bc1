//go:build e2e

package e2e

import (
	"context"
	"crypto/ed25519"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"methodgate/internal/testrig/standin"
)

func (r release) newHome(t testing.TB) string {
	home := t.TempDir()
	writeFile(t, home+"/openclaw.json", r.config(`"mode":"local"`))
	return home
}

// A terminal is the real TUI, in a tmux server of its own.
type terminal struct {
	t      testing.TB
	socket string
}

func openTUI(t testing.TB, url, secret string) terminal {
	home := current.newHome(t)
	term := terminal{t, home + "/tmux"}
	cmd := current.command(t.Context(), home, "tui", "--url", url, "--token", secret)
	term.tmux(slices.Concat([]string{"new-session", "-d", "-x", "160", "-y", "60", "-c", home, "env", "-i", "TERM=xterm"}, cmd.Env,
		cmd.Args)...)
	t.Cleanup(func() {
		_ = exec.CommandContext(context.WithoutCancel(t.Context()), "tmux", "-S", term.socket, "kill-server").Run()
	})
	term.await("connected | idle")
	return term
}

func (term terminal) tmux(args ...string) string {
	return run(term.t, "", append([]string{"tmux", "-f", "/dev/null", "-S", term.socket}, args...)...)
}

func (term terminal) say(text string) {
	term.tmux("send-keys", "-l", text)
	term.await(text)
	time.Sleep(200 * time.Millisecond) // or Enter counts as part of a paste
	term.tmux("send-keys", "Enter")
}

func (term terminal) await(text string) {
	term.t.Helper()
	screen, found := "", false
	defer func() {
		if !found {
			term.t.Log(screen)
		}
	}()
	eventually(term.t, text, func() bool { screen = term.tmux("capture-pane", "-p"); return strings.Contains(screen, text) })
	found = true
}

// cli runs the release's own CLI, as a user who has never connected before.
func (r release) cli(t testing.TB, url, secret, method, params string) (string, bool) {
	t.Helper()
	out, err := r.command(soon(t), r.newHome(t), "gateway", "call", method, "--params", params, "--url", url, "--token", secret, "--json", "--timeout", "60000").
		CombinedOutput()
	return string(out), err == nil
}

func (r release) cliAllowed(t testing.TB, url, secret, method string, wanted ...string) {
	t.Helper()
	out, ok := r.cli(t, url, secret, method, "{}")
	if contains(t, out, wanted...); !ok {
		t.Errorf("the CLI failed to call %s:\n%s", method, out)
	}
}

func (r release) cliRefused(t testing.TB, url, secret, method, wanted string) {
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

func withToken(secret string) standin.Login { return standin.Login{Token: secret} }

func dial(t testing.TB, url string, login standin.Login) *standin.Client {
	t.Helper()
	c, err := standin.Dial(soon(t), url, login)
	check(t, err)
	t.Cleanup(func() { _ = c.CloseNow() })
	return c
}

func connect(t testing.TB, url string, login standin.Login) *standin.Client {
	t.Helper()
	c := dial(t, url, login)
	if !c.Hello.OK {
		t.Fatalf("connect failed: %s", c.Hello.Raw)
	}
	return c
}

func call(t testing.TB, c *standin.Client, method, params string) standin.Frame {
	t.Helper()
	answer, err := c.Call(soon(t), method, params)
	check(t, err)
	return answer
}

func allowed(t testing.TB, c *standin.Client, method string, params ...string) string {
	t.Helper()
	answer := call(t, c, method, append(params, "{}")[0])
	if !answer.OK {
		t.Errorf("%s failed: %s", method, answer.Raw)
	}
	return string(answer.Payload)
}

// refused expects the sidecar's refusal, whose wording the gateway does not use.
func refused(t testing.TB, c *standin.Client, method, reason string) {
	t.Helper()
	if answer := call(t, c, method, "{}"); answer.Error.Code != "FORBIDDEN" ||
		!strings.HasPrefix(answer.Error.Message, "unauthorized: "+reason) {
		t.Errorf("%s: want the refusal %q, got %s", method, reason, answer.Raw)
	}
}

type hello struct {
	Features struct{ Methods []string }
	Auth     struct{ Scopes []string }
}

func helloOf(t testing.TB, payload []byte) (h hello) {
	t.Helper()
	check(t, json.Unmarshal(payload, &h))
	return h
}

func fetch(t testing.TB, verb, url, secret, body string, header ...string) (int, string) {
	t.Helper()
	resp := request(t, verb, url, secret, body, header...)
	defer resp.Body.Close()
	return resp.StatusCode, string(must(io.ReadAll(resp.Body)))
}

// request takes more headers as "Name: value".
func request(t testing.TB, verb, url, secret, body string, header ...string) *http.Response {
	t.Helper()
	req := must(http.NewRequestWithContext(soon(t), verb, url, strings.NewReader(body)))
	if secret != "" {
		req.Header.Set("Authorization", "Bearer "+secret)
	}
	req.Header.Set("Content-Type", "application/json")
	maps.Copy(req.Header, headerOf(header...))
	req.Host = req.Header.Get("Host")
	resp, err := network("").client().Transport.RoundTrip(req)
	check(t, err)
	return resp
}

func headerOf(lines ...string) http.Header {
	h := http.Header{}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		h.Add(name, strings.TrimSpace(value))
	}
	return h
}

// expect fetches, and returns the body.
func expect(t testing.TB, want int, verb, url, secret, body string, header ...string) string {
	t.Helper()
	status, text := fetch(t, verb, url, secret, body, header...)
	if status != want {
		t.Errorf("%s %s %s: got %d, want %d: %.300s", verb, url, header, status, want, text)
	}
	return text
}

// field returns the first string in JSON text that has the given name.
func field(t testing.TB, text, name string) string {
	t.Helper()
	m := regexp.MustCompile(`"` + name + `":\s*"([^"]+)"`).FindStringSubmatch(text)
	if m == nil {
		t.Fatalf("no %s in %.1000s", name, text)
	}
	return m[1]
}

// recipe returns the nth block of a language in a page of the manual.
func recipe(page, language string, n int) string { return blocks(page, language)[n] }

func blocks(page, language string) (found []string) {
	for _, m := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(readFile("../../"+page), -1) {
		found = append(found, m[1])
	}
	return found
}
