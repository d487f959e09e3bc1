//go:build e2e

package e2e

import (
	"context"
	"encoding/json"
	"net"
	"regexp"
	"slices"
	"strings"
	"testing"

	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

// testSuggest has the real TUI use a wide key, and then the key that is suggested for it.
func (g *gateway) testSuggest(t *testing.T) {
	f := g.keyFile(t)
	key := f.key(t, "add wide --scopes admin")
	s := g.sidecar(t, append(f.env, "METHODGATE_AUDIT=all")...)
	use := func(word string) {
		term := openTUI(t, s.URL(), key)
		term.say("word-" + word)
		term.await("heard-" + word)
		term.tmux("kill-server")
	}
	use("wide")
	allowed(t, connect(t, s.URL(), withToken(key)), "health")
	logs(t, &s.Stdout, `"method":"health"`)
	log := t.TempDir() + "/log"
	writeFile(t, log, s.Stderr.String()+s.Stdout.String())
	line := f.key(t, "suggest wide "+log)
	f.shell(t, line)
	logs(t, &s.Stderr, "reloaded")
	use("narrow")
	if regexp.MustCompile(`"event":"request".*"decision":"deny"`).MatchString(s.Stdout.String()) || !strings.Contains(line, "--scopes") {
		t.Errorf("after %s the client was refused:\n%s", line, &s.Stdout)
	}

	listed := strings.Split(strings.Fields(line)[5], ",")
	c := connect(t, s.URL(), withToken(key))
	for _, method := range helloOf(t, connect(t, g.url(), paired("operator", admin)).Hello.Payload).Features.Methods {
		if !slices.Contains(listed, method) {
			refused(t, c, method, "method is not in this key's allow list")
		}
	}
	if len(listed) > 15 {
		t.Errorf("the line is %s", line)
	}
}

// testParams has a real node, whose traffic is recorded, behind a key that may give it one command.
func (g *gateway) testParams(t *testing.T) {
	s, _ := g.keySidecar(t, "porch", "role: node",
		"doorbell", "scopes: [operator.write], allow: [node.invoke], params: {node.invoke: {command: [system.which]}}",
		"wide", "scopes: [operator.write]")
	line := newTap(t, s.Addr)
	host, port, _ := net.SplitHostPort(line.addr)
	cmd := g.command(context.WithoutCancel(t.Context()), g.newHome(t), "node", "run", "--host", host, "--port", port)
	cmd.Env = append(cmd.Env, "OPENCLAW_GATEWAY_TOKEN="+keyOf("porch"))
	defer must(launch.Run(cmd)).Stop()
	owner := connect(t, g.url(), paired("operator", admin))
	node := awaitNode(t, owner, "methodgate key porch")
	allowed(t, owner, "node.pair.approve", `{"requestId":"`+node.RequestID+`"}`)
	invoke := func(id, members string) string {
		return `{"nodeId":"` + node.NodeID + `","idempotencyKey":"` + id + `","params":{"bins":["sh"],"command":["true"]},` + members + `}`
	}

	doorbell := connect(t, s.URL(), withToken(keyOf("doorbell")))
	eventually(t, "the listed command", func() bool {
		return strings.Contains(string(call(t, doorbell, "node.invoke", invoke("a", `"command":"system.which"`)).Payload), "/sh")
	})
	const other = `"command":"system.run.prepare"`
	for _, members := range []string{other, `"command":"system.which",` + other, `"command":"system.which","comm\u0061nd":"system.run.prepare"`, `"timeoutMs":1`} {
		contains(t, call(t, doorbell, "node.invoke", invoke("b", members)).Error.Message, "unauthorized: params.command")
	}
	if strings.Contains(line.String(), other) {
		t.Error("the node has heard another command")
	}
	call(t, connect(t, s.URL(), withToken(keyOf("wide"))), "node.invoke", invoke("c", other))
	contains(t, line.String(), other) // so the test could have seen it
}

type pairing struct{ RequestID, NodeID, DisplayName string }

// awaitNode returns a node's request to be paired. Those of nodes that have gone stay in the list too.
func awaitNode(t *testing.T, owner *standin.Client, name string) (found pairing) {
	eventually(t, "the node", func() bool {
		var list struct{ Pending []pairing }
		check(t, json.Unmarshal([]byte(allowed(t, owner, "node.pair.list")), &list))
		i := slices.IndexFunc(list.Pending, func(p pairing) bool { return p.DisplayName == name })
		if i >= 0 {
			found = list.Pending[i]
		}
		return i >= 0
	})
	return found
}
