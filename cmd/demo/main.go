// Demo puts the real sidecar in front of a stand-in gateway that allows
// everything, and shows what keys get through. Run it with make demo.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

const token = "the-token-of-the-demo-gateway"

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

// A demo keeps its first error, and does nothing after it.
type demo struct {
	ctx     context.Context
	binary  string
	env     []string
	keys    map[string]string
	clients map[string]*standin.Client
	err     error
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	dir, err := os.MkdirTemp("", "methodgate-demo")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	gateway := httptest.NewServer(&standin.Gateway{Token: token, Answer: new(conversations).answer})
	defer gateway.Close()
	d := &demo{
		ctx: ctx,
		env: []string{
			"METHODGATE_PROFILE=auto",
			"METHODGATE_POLICY_FILE=" + dir + "/policy.yaml",
			"METHODGATE_STATE_DIR=" + dir,
			"METHODGATE_UPSTREAM=" + gateway.URL,
			"METHODGATE_UPSTREAM_TOKEN=" + token,
		},
		keys:    map[string]string{},
		clients: map[string]*standin.Client{},
	}
	d.binary, d.err = launch.Build(ctx, dir)
	d.keys["alice"] = d.command("key add alice --for chat --agent family --sessions private")
	d.keys["bob"] = d.command("key add bob --for chat --agent family --sessions private")
	d.keys["wall"] = d.command("key add wall --for dashboard")
	if d.err != nil {
		return d.err
	}
	sidecar, err := launch.Start(exec.CommandContext(ctx, d.binary), d.env...)
	if err != nil {
		return err
	}
	defer sidecar.Stop()
	for name, key := range d.keys {
		d.clients[name], err = standin.Dial(ctx, sidecar.URL(), standin.Login{Token: key})
		if err != nil {
			return err
		}
		defer d.clients[name].CloseNow() //nolint:errcheck // the demo is over
	}

	const session = "agent:family:main"
	fmt.Println("Alice and Bob have private keys for one agent, and the wall a read-only key.")
	d.call("alice", "chat.send", session, "Bob's present is a kite")
	d.call("bob", "chat.send", session, "What is my present?")
	d.call("alice", "chat.history", session, "")
	d.call("bob", "chat.history", session, "")
	d.call("bob", "chat.history", "agent:main:main", "")
	d.call("wall", "chat.send", session, "Hello")
	d.command("key revoke bob")
	if d.err == nil {
		fmt.Printf("Bob's key is revoked, and his connection closes with code %d.\n", d.clients["bob"].Closed(ctx))
	}
	return d.err
}

// command runs methodgate, and returns what it prints.
func (d *demo) command(args string) string {
	if d.err != nil {
		return ""
	}
	cmd := exec.CommandContext(d.ctx, d.binary, strings.Fields(args)...)
	cmd.Env = d.env
	var out []byte
	out, d.err = cmd.Output()
	return strings.TrimSpace(string(out))
}

func (d *demo) call(name, method, session, message string) {
	if d.err != nil {
		return
	}
	params := fmt.Sprintf(`{"sessionKey":%q}`, session)
	verb := "reads"
	if message != "" {
		params = fmt.Sprintf(`{"sessionKey":%q,"message":%q,"idempotencyKey":"1"}`, session, message)
		verb = "writes to"
	}
	var answer standin.Frame
	answer, d.err = d.clients[name].Call(d.ctx, method, params)
	var history struct{ Text string }
	_ = json.Unmarshal(answer.Payload, &history) // a refusal has none
	outcome := fmt.Sprintf("%q", history.Text)
	if !answer.OK {
		reason := strings.TrimPrefix(answer.Error.Message, "unauthorized: ")
		outcome = "refused: " + reason[:strings.IndexAny(reason+":", ":(")]
	}
	fmt.Printf("  %-5s %-9s %-17s  %s\n", name, verb, session, strings.TrimSpace(outcome))
}

// conversations is all that the stand-in knows: what has been said under each session key.
type conversations struct {
	mu   sync.Mutex
	said map[string]string
}

func (c *conversations) answer(request standin.Frame) string {
	var params struct{ SessionKey, Message string }
	_ = json.Unmarshal(request.Params, &params) // the sidecar has checked them
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.said == nil {
		c.said = map[string]string{}
	}
	c.said[params.SessionKey] += params.Message
	return fmt.Sprintf(`{"text":%q}`, c.said[params.SessionKey])
}
