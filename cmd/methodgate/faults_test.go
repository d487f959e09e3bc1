package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

func keyEntry(name, more string) string {
	return fmt.Sprintf("- {name: %s, scopes: [operator.admin], hash: '%s', %s}\n", name, authz.HashKey(name), more)
}

func TestWithFewDescriptorsNewcomersAreRefusedAndKeysStay(t *testing.T) {
	t.Parallel()
	path := write(t, t.TempDir()+"/policy.yaml", "keys:\n"+keyEntry("k", ""))
	cmd := exec.CommandContext(context.WithoutCancel(t.Context()), "sh", "-c", "ulimit -n 256 && exec "+must(exec.LookPath("methodgate")))
	launched, err := launch.Start(cmd, newGateway(t, &standin.Gateway{Token: token}), "METHODGATE_POLICY_FILE="+path, "METHODGATE_UPSTREAM_TOKEN="+token)
	ok(t, err)
	defer launched.Stop()
	s := running{launched, t}
	var clients []*standin.Client
	for range 140 {
		if c, err := standin.Dial(t.Context(), s.URL(), standin.Login{Token: "k"}); err == nil {
			defer func() { _ = c.CloseNow() }()
			clients = append(clients, c)
		}
	}
	write(t, path, "deny: [status]\nkeys:\n"+keyEntry("k", ""))
	eventually(t, "the new rule", func() bool { return !s.may(clients[0], "status") })
	if got := s.metric("key_connections", `key="k"`); got != 48 || !s.may(clients[47], "health") || !s.healthy() {
		t.Errorf("got %v connections, want 48 that work and a probe that passes", got)
	}
}

func TestALogThatNobodyReadsHoldsNothingUp(t *testing.T) {
	t.Parallel()
	reader, writer, err := os.Pipe()
	ok(t, err)
	defer reader.Close()
	path := write(t, t.TempDir()+"/policy.yaml", "keys:\n"+keyEntry("k", ""))
	cmd := exec.CommandContext(soon(t), "methodgate")
	cmd.Stdout, cmd.Stderr = writer, writer
	cmd.Env = []string{
		newGateway(t, &standin.Gateway{Token: token}), "METHODGATE_POLICY_FILE=" + path, "METHODGATE_UPSTREAM_TOKEN=" + token,
		"METHODGATE_LISTEN=127.0.0.1:0", "METHODGATE_ADMIN_LISTEN=127.0.0.1:0", "GORACE=" + noExitDelay,
	}
	ok(t, cmd.Start())
	var addr []string
	for lines := bufio.NewScanner(reader); addr == nil && lines.Scan(); {
		addr = regexp.MustCompile(` listen=(\S+)`).FindStringSubmatch(lines.Text())
	}
	go func() { _, _ = writer.Write(make([]byte, 1<<20)) }() // which fills the pipe, and ends when the reader closes
	c := must(standin.Dial(t.Context(), "ws://"+addr[1], standin.Login{Token: "k"}))
	write(t, path, "deny: [status]\nkeys:\n"+keyEntry("k", ""))
	eventually(t, "the first edit", func() bool { return !must(c.Call(t.Context(), "status", "{}")).OK })
	write(t, path, "keys: []")
	if code := c.Closed(soon(t)); code != 1008 {
		t.Errorf("the revoked key was closed with %d, want 1008", code)
	}
	ok(t, cmd.Process.Signal(syscall.SIGTERM))
	ok(t, cmd.Wait())
}

func TestAPauseOfTheSidecarDropsNoClientThatReads(t *testing.T) {
	t.Parallel()
	const stall = 4 * time.Second
	payload := `"` + strings.Repeat("x", 20<<20) + `"`
	gateway := &standin.Gateway{Token: token, Answer: func(standin.Frame) string { return payload }}
	s := start(t, nil, newGateway(t, gateway), "METHODGATE_STALL_TIMEOUT="+stall.String())
	c := s.connect(token, "operator.read")
	ok(t, c.Write(t.Context(), 1, []byte(`{"type":"req","id":"1","method":"health"}`)))
	eventually(t, "the answer to begin", func() bool { return s.metric("received_bytes_total", "gateway") > 1<<20 })
	time.Sleep(300 * time.Millisecond) // for the buffers to fill
	s.signal(syscall.SIGSTOP)
	time.Sleep(stall + time.Second)
	s.signal(syscall.SIGCONT)
	time.Sleep(100 * time.Millisecond)
	if answer, err := c.Next(soon(t)); err != nil || len(answer.Payload) != len(payload) {
		t.Errorf("got %d bytes and %v, want the whole answer", len(answer.Payload), err)
	}
}

func TestAnUpstreamThatIsTheSidecarItselfIsRefused(t *testing.T) {
	for pair, loops := range map[string]bool{
		":7001 localhost:7001": true, "0.0.0.0:7001 127.0.0.2:7001": true, "localhost:7001 127.0.0.1:7001": true, "127.0.0.1:7001 0.0.0.0:7001": true,
		":80 http://localhost": true, ":7001 localhost:9788": true,
		":7001 localhost:7002": false, "127.0.0.2:7001 127.0.0.1:7001": false, ":7001 192.0.2.9:7001": false,
	} {
		listen, upstream, _ := strings.Cut(pair, " ")
		if _, _, err := readSettings(map[string]string{prefix + "LISTEN": listen, prefix + "UPSTREAM": upstream}); (err != nil) != loops {
			t.Errorf("%s: got %v, want an error: %v", pair, err, loops)
		}
	}
}

func TestKeyAddSaysThatASidecarHasNoToken(t *testing.T) {
	t.Parallel()
	s := start(t, nil, newGateway(t, &standin.Gateway{Token: token}))
	var said strings.Builder
	env := map[string]string{prefix + "ADMIN_LISTEN": s.Admin, prefix + "UPSTREAM_TOKEN": token, prefix + "POLICY_FILE": t.TempDir() + "/policy.yaml"}
	eventually(t, "the warning", func() bool { // the command gives a busy sidecar only a second
		ok(t, process{env: env, stdout: io.Discard, stderr: &said}.run([]string{"key", "add", fmt.Sprint("k", said.Len()), "--for", "monitor"}))
		return strings.Contains(said.String(), "the key cannot work yet")
	})
}

func TestTheDefaultAuditLogHasChangesAndTheMetricsHaveAnswers(t *testing.T) {
	t.Parallel()
	path := write(t, t.TempDir()+"/policy.yaml", "keys:\n"+keyEntry("k", "")+keyEntry("same", ""))
	s := start(t, nil, newGateway(t, &standin.Gateway{Token: token}), "METHODGATE_POLICY_FILE="+path, "METHODGATE_UPSTREAM_TOKEN="+token)
	c := s.connect("k")
	const methods = "config.get chat.send sessions.describe device.pair.list acme.status config.set exec.approval.resolve acme.launch"
	for method := range strings.FieldsSeq(methods) {
		s.may(c, method)
	}
	if got := s.metric("responses_total", `code="ok"`) + s.metric("request_duration_seconds_count"); got != 16 || s.metric("responses_total", `"config.set"`) != 1 {
		t.Errorf("got %v answers and durations, want 8 of each, by method", got)
	}
	info := regexp.MustCompile(`policy_info\{.*`)
	before := info.FindString(string(must(s.Scrape(t.Context()))))
	write(t, path, "# a comment\nkeys:\n"+keyEntry("k", "")+keyEntry("same", ""))
	eventually(t, "a reload", func() bool { return s.metric("reloads_total", "success") == 1 })
	same := info.FindString(string(must(s.Scrape(t.Context()))))
	write(t, path, "keys:\n"+keyEntry("same", "")+keyEntry("k", "rate: 1/s"))
	eventually(t, "a reload", func() bool { return s.metric("reloads_total", "success") == 2 })
	if after := info.FindString(string(must(s.Scrape(t.Context())))); same != before || after == before {
		t.Errorf("got %s, %s and %s, want only a new rule to change the hash", before, same, after)
	}
	s.Stop()
	var got []string
	for line := range strings.Lines(s.Stdout.String()) {
		var record struct{ Event, Key, Method, Code, Result string }
		ok(t, json.Unmarshal([]byte(line), &record))
		got = append(got, strings.Join(strings.Fields(fmt.Sprint(record)), " "))
	}
	want := []string{"{change k config.set allowed ok}", "{change k exec.approval.resolve allowed ok}", "{change k acme.launch allowed ok}", "{key k changed }"}
	if !slices.Equal(got, want) {
		t.Errorf("the log has %q, want %q", got, want)
	}
}
