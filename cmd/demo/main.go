// Demo puts the real sidecar in front of a stand-in gateway that allows
// everything, and shows what keys get through. Run it with make demo.
package main

import (
	"context"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"time"

	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

const token = "demo-token"

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

// A demo keeps its first error, and does nothing after it.
type demo struct {
	ctx    context.Context
	binary string
	env    []string
	calls  int
	err    error
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	dir, err := os.MkdirTemp("", "methodgate-demo")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	var reached atomic.Int32
	gateway := httptest.NewServer(&standin.Gateway{Token: token, Seen: func(standin.Frame) { reached.Add(1) }})
	defer gateway.Close()
	d := &demo{
		ctx: ctx,
		env: []string{
			"METHODGATE_PROFILE=auto",
			"METHODGATE_POLICY_FILE=" + dir + "/policy.yaml",
			"METHODGATE_UPSTREAM=" + gateway.URL,
			"METHODGATE_UPSTREAM_TOKEN=" + token,
		},
	}
	d.binary, d.err = launch.Build(ctx, dir)
	wallKey := d.command("key add wall --for dashboard")
	kioskKey := d.command("key add kiosk --for chat --agent shop")
	if d.err != nil {
		return d.err
	}
	sidecar, err := launch.Start(exec.CommandContext(ctx, d.binary), d.env...)
	if err != nil {
		return err
	}
	defer sidecar.Stop()
	wall, err := standin.Dial(ctx, sidecar.URL(), standin.Login{Token: wallKey})
	if err != nil {
		return err
	}
	defer wall.CloseNow() //nolint:errcheck // the demo is over
	kiosk, err := standin.Dial(ctx, sidecar.URL(), standin.Login{Token: kioskKey})
	if err != nil {
		return err
	}
	d.call("wall", wall, "sessions.list", "", true)
	d.call("wall", wall, "chat.send", "agent:main:main", false)
	d.call("kiosk", kiosk, "chat.send", "agent:shop:main", true)
	d.call("kiosk", kiosk, "chat.send", "agent:main:main", false)
	d.command("key revoke kiosk")
	if d.err == nil {
		fmt.Printf("  kiosk  closed with %d\n", kiosk.Closed(ctx))
		fmt.Printf("Of %d requests, %d reached the gateway.\n", d.calls, reached.Load())
	}
	return d.err
}

// command runs methodgate, and returns what it prints.
func (d *demo) command(args string) string {
	if d.err != nil {
		return ""
	}
	fmt.Println("$ methodgate", args)
	cmd := exec.CommandContext(d.ctx, d.binary, strings.Fields(args)...)
	cmd.Env = d.env
	var out []byte
	out, d.err = cmd.Output()
	return strings.TrimSpace(string(out))
}

func (d *demo) call(name string, client *standin.Client, method, session string, allowed bool) {
	params := "{}"
	d.calls++
	if session != "" {
		params = `{"sessionKey":"` + session + `","message":"Hello","idempotencyKey":"1"}`
	}
	answer, err := client.Call(d.ctx, method, params)
	verdict := "allowed"
	if !answer.OK {
		verdict, _, _ = strings.Cut("refused: "+strings.TrimPrefix(answer.Error.Message, "unauthorized: "), " (")
	}
	fmt.Printf("  %-6s %-26s %s\n", name, method+" "+session, verdict)
	if d.err == nil && (err != nil || answer.OK != allowed) {
		d.err = fmt.Errorf("%s got an unexpected answer to %s: %s: %w", name, method, answer.Raw, err)
	}
}
