// Demo puts the real sidecar in front of a stand-in gateway that allows
// everything, and shows what three clients get through. Run it with make demo.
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

	"methodgate/internal/launch"
	"methodgate/internal/standin"
)

const token = "demo-token"

// A part is one client, with the methods that the baseline rules allow and refuse it.
type part struct {
	name             string
	login            standin.Login
	allowed, refused []string
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	dir, err := os.MkdirTemp("", "methodgate-demo")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	binary, err := launch.Build(ctx, dir)
	if err != nil {
		return err
	}
	var reached atomic.Int32
	gateway := httptest.NewServer(&standin.Gateway{Token: token, Seen: func(standin.Frame) { reached.Add(1) }})
	defer gateway.Close()
	sidecar, err := launch.Start(exec.CommandContext(ctx, binary), "METHODGATE_UPSTREAM="+gateway.URL)
	if err != nil {
		return err
	}
	defer sidecar.Stop()

	calls := 0
	for _, p := range []part{
		{"reader", standin.Login{Scopes: []string{"operator.read"}}, []string{"health", "sessions.list"}, []string{"chat.send", "config.set"}},
		{"writer", standin.Login{Scopes: []string{"operator.write"}}, []string{"status", "chat.send"}, []string{"device.pair.approve", "terminal.open"}},
		{"node", standin.Login{Role: "node"}, []string{"node.event"}, []string{"sessions.list"}},
	} {
		if err := p.play(ctx, sidecar.URL()); err != nil {
			return err
		}
		calls += len(p.allowed) + len(p.refused)
	}
	fmt.Printf("Of %d requests, %d reached the gateway. The sidecar's metrics:\n\n", calls, reached.Load())
	metrics, err := sidecar.Scrape(ctx)
	for line := range strings.Lines(string(metrics)) {
		if strings.HasPrefix(line, "methodgate_requests_total") {
			fmt.Print("  ", line)
		}
	}
	return err
}

func (p part) play(ctx context.Context, url string) error {
	p.login.Token = token
	client, err := standin.Dial(ctx, url, p.login)
	if err != nil {
		return err
	}
	defer func() { _ = client.CloseNow() }()
	fmt.Println(strings.TrimSpace(p.name + " " + strings.Join(p.login.Scopes, ",")))
	for i, method := range append(p.allowed, p.refused...) {
		answer, err := client.Call(ctx, method, "{}")
		switch {
		case err != nil:
			return err
		case answer.OK != (i < len(p.allowed)):
			return fmt.Errorf("the %s got an unexpected answer to %s: %s", p.name, method, answer.Raw)
		case answer.OK:
			fmt.Printf("  allowed  %s\n", method)
		default:
			fmt.Printf("  refused  %-20s %s\n", method, answer.Error.Message)
		}
	}
	fmt.Println()
	return nil
}
