//go:build e2e

package e2e

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

// A page is the Control UI in Chromium.
type page struct {
	*launch.Process
	t        *testing.T
	commands io.WriteCloser
}

// A happening is one line from browser.mjs.
type happening struct {
	Sent, Received  standin.Frame
	Closed, Picture bool
	Path, Text      string
	Awaited, Synced string
	Status          int
}

// openPage lets the browser resolve one name, claw.example.com, which is addr.
func openPage(t *testing.T, addr, url string) *page { return openBrowser(t, t.TempDir(), addr, url) }

// openBrowser is openPage in a browser that keeps its storage in the given folder.
func openBrowser(t *testing.T, profile, addr, url string) *page {
	cmd := exec.CommandContext(context.WithoutCancel(t.Context()), installed("node/bin/node"), "browser.mjs",
		installed(string(current), "node_modules/openclaw"), must(exec.LookPath("chromium")), url, addr, profile)
	commands := must(cmd.StdinPipe())
	p := &page{must(launch.Run(cmd)), t, commands}
	t.Cleanup(func() {
		p.quit()
		if t.Failed() {
			t.Log(p.Stderr.String())
		}
		if dir := os.Getenv("E2E_SCREENSHOTS"); dir != "" && t.Failed() {
			writeFile(t, fmt.Sprintf("%s/frames-%d.jsonl", dir, cmd.Process.Pid), p.Stdout.String())
		}
	})
	return p
}

// quit lets the browser save what it keeps.
func (p *page) quit() {
	p.commands.Close()
	select {
	case <-p.Exited:
	case <-time.After(10 * time.Second):
		p.Stop()
	}
}

func (p *page) await(what string, match func(happening) bool) (found happening) {
	p.t.Helper()
	eventually(p.t, what, func() bool {
		for line := range strings.Lines(p.Stdout.String()) {
			if found = (happening{}); json.Unmarshal([]byte(line), &found) == nil && match(found) {
				return true
			}
		}
		return false
	})
	return found
}

// answer waits until the page calls a method, and returns what it got.
func (p *page) answer(method string) standin.Frame {
	p.t.Helper()
	id := p.await("a call of "+method, func(h happening) bool { return h.Sent.Method == method }).Sent.ID
	return p.await("the answer to "+method, func(h happening) bool { return h.Received.ID == id }).Received
}

func (p *page) command(name, argument string) {
	check(p.t, json.NewEncoder(p.commands).Encode(map[string]string{name: argument}))
}

// chat types a message, and waits until the page shows the reply.
func (p *page) chat(message, reply string) {
	p.t.Helper()
	p.answer("chat.startup")
	p.command("say", message)
	p.shows(reply)
}

func (p *page) shows(text string) {
	p.t.Helper()
	if shown := p.result("await", text); !strings.Contains(shown, text) {
		p.t.Fatalf("%q is missing from the page:\n%.3000s", text, shown)
	}
}

// result returns the text that a command gives.
func (p *page) result(command, text string) string {
	p.t.Helper()
	p.command(command, text)
	p.sync()
	var last happening
	for line := range strings.Lines(p.Stdout.String()) {
		if found := (happening{}); json.Unmarshal([]byte(line), &found) == nil && found.Awaited == text {
			last = found
		}
	}
	return last.Text
}

// look saves a picture of the page, in E2E_SCREENSHOTS if that is set, and returns its text.
func (p *page) look(name string) string {
	p.t.Helper()
	return p.result("screenshot", cmp.Or(os.Getenv("E2E_SCREENSHOTS"), p.t.TempDir())+"/"+name+".png")
}

// sync waits until the page has carried out all commands so far.
func (p *page) sync() {
	p.t.Helper()
	id := rand.Text()
	p.command("sync", id)
	p.await("the browser", func(h happening) bool {
		select {
		case <-p.Exited:
			p.t.Fatal("the browser has ended")
		default:
		}
		return h.Synced == id
	})
}

func (p *page) expectCutOff() {
	p.t.Helper()
	p.await("the next attempt to fail", func(h happening) bool { return h.Received.Error.Details.Code == "AUTH_TOKEN_MISMATCH" })
}

// expectReadOnly watches the UI load its data, and then tries a write on the UI's own socket.
func (p *page) expectReadOnly(t *testing.T) {
	t.Helper()
	greeting := p.answer("connect")
	if !greeting.OK {
		t.Fatalf("the UI could not connect: %+v", greeting.Error)
	}
	if h := helloOf(t, greeting.Payload); !slices.Equal(h.Auth.Scopes, []string{read}) ||
		slices.Contains(h.Features.Methods, "chat.send") {
		t.Errorf("the UI is told %v", h)
	}
	if sessions := p.answer("sessions.list"); !sessions.OK {
		t.Errorf("the UI could not list sessions: %+v", sessions.Error)
	}
	p.await("the UI's config",
		func(h happening) bool { return strings.HasSuffix(h.Path, "/control-ui-config.json") && h.Status == 200 })
	p.command("send", `{"type":"req","id":"write","method":"chat.send","params":{}}`)
	contains(t, p.answer("chat.send").Error.Message, "unauthorized: requires operator.write scope")
}

func (g *gateway) testReadOnlyUI(t *testing.T) {
	s := g.sidecar(t, "METHODGATE_PROFILE=openclaw-2026.9", "METHODGATE_MAX_SCOPES="+read)
	p := openPage(t, s.Addr, "http://"+s.Addr+"/automations#token="+token)
	p.expectReadOnly(t)
	contains(t, p.look("read-only"), "Connected", "Browsing only")
}

func (g *gateway) testKeyUI(t *testing.T) {
	s, keys := g.keySidecar(t, "dashboard", "scopes: [operator.read]")
	g.cliAllowed(t, s.URL(), keyOf("dashboard"), "status") // the gateway first meets the key as a CLI
	openPage(t, s.Addr, "http://claw.example.com/#token="+keyOf("dashboard")).expectReadOnly(t)
	p := openPage(t, s.Addr, "http://"+s.Addr+"/#token="+keyOf("dashboard"))
	p.expectReadOnly(t)
	p.command("reload", "yes")
	eventually(t, "a second hello-ok after the reload",
		func() bool { return strings.Count(p.Stdout.String(), `"type":"hello-ok"`) > 1 })
	closes := strings.Count(p.Stdout.String(), `"closed":true`)
	keys.set(t)
	eventually(t, "the socket to close", func() bool { return strings.Count(p.Stdout.String(), `"closed":true`) > closes })
	p.expectCutOff()
	if seen := p.Stdout.String(); strings.Contains(seen, token) || regexp.MustCompile(`"deviceToken":"([^m]|m[^g])`).MatchString(seen) {
		t.Error("a token reached the browser")
	}
}
