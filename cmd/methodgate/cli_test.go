package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"methodgate/authz"
	"methodgate/proxy"
)

// TestMain puts the test binary on the PATH as methodgate, so that the race
// detector covers the process too.
func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"methodgate": main}) }

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup:               func(e *testscript.Env) error { e.Setenv("GORACE", noExitDelay); return nil },
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits":      exits,
			"save-entry": saveEntry,
		},
	})
}

const noExitDelay = "atexit_sleep_ms=0"

// exits runs methodgate and expects the status given as the first argument.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	status := 0
	if exit, ok := errors.AsType[*exec.ExitError](ts.Exec("methodgate", args[1:]...)); ok {
		status = exit.ExitCode()
	}
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d", status)
	}
}

// saveEntry saves what key new printed to paste, if that holds the key's hash.
func saveEntry(ts *testscript.TestScript, _ bool, args []string) {
	shown, entry, _ := strings.Cut(ts.ReadFile("stdout"), "keys:\n")
	if !strings.Contains(entry, authz.HashKey(regexp.MustCompile(`mg_\S+`).FindString(shown)).String()) {
		ts.Fatalf("the entry is not the key's")
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte("keys:\n"+entry), 0o600))
}

func TestBadValuesNameTheVariableAndAGoodExample(t *testing.T) {
	for name, values := range map[string][]string{
		"LISTEN":            {"18788", "http://127.0.0.1:1", "host:99999"},
		"UPSTREAM":          {"gateway", "ftp://gateway", "ws://user:hunter2@gateway", "ws://gateway/?token=hunter2", "ws://gateway:0", "ws://user:hunter2@%"},
		"ADMIN_LISTEN":      {"localhost"},
		"PROFILE":           {"openclaw"},
		"MODE":              {"observ"},
		"MAX_SCOPES":        {"read", ","},
		"ALLOW_ROLES":       {"admin", " , "},
		"ALLOW_METHODS":     {"*.open", ","},
		"DENY_METHODS":      {"*.open", "a b"},
		"TRUSTED_PROXIES":   {"proxy.example", "10.0.0.0/33"},
		"HTTP_ALLOW":        {"/hooks/*", "POST /hooks/../tools"},
		"HTTP_HEADERS":      {"X-Forwarded-For", "a b"},
		"BASE_PATH":         {"/a/../b", "/a b?"},
		"MAX_CONNECTIONS":   {"0", "-1", "many"},
		"MAX_MESSAGE_BYTES": {"25MB", "0"},
		"MAX_BUFFER_BYTES":  {"1MiB"},
		"HANDSHAKE_TIMEOUT": {"15", "0s"},
		"STALL_TIMEOUT":     {"-1s"},
		"DRAIN_TIMEOUT":     {"soon"},
		"NOTIFY_URL":        {"chat.example.com/hooks/hunter2", "ftp://chat/hunter2", "https://%/hunter2"},
		"AUDIT":             {"true"},
		"LOG_LEVEL":         {"loud"},
		"LOG_FORMAT":        {"xml"},
	} {
		for _, value := range values {
			_, _, err := readSettings(map[string]string{prefix + name: value})
			_, example, found := strings.Cut(fmt.Sprint(err), "for example "+prefix+name+"=")
			if !found || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("%s=%s: %v", name, value, err)
			} else if _, _, err := readSettings(map[string]string{prefix + name: example}); err != nil {
				t.Errorf("the example for %s is bad too: %v", name, err)
			}
		}
	}
}

func TestDefaultLimitsAreTheManuals(t *testing.T) {
	want := proxy.Limits{Connections: 10_000, MessageBytes: 25 << 20, Handshake: 15 * time.Second, Stall: 30 * time.Second}
	if got := must(load(nil)).proxyConfig().Limits; got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestDocsListEveryVariable(t *testing.T) {
	docs := string(must(os.ReadFile("../../docs/reference.md")))
	for field := range reflect.TypeFor[settings]().Fields() {
		row := "| `" + variable(field) + "` |"
		if value := field.Tag.Get("envDefault"); value != "" {
			row += " `" + value + "` |"
		}
		contains(t, docs, row)
	}
}

func TestTheGatewaysVariableAloneTurnsNoKeysOn(t *testing.T) {
	if must(load(map[string]string{gatewayTokenVariable: "token", "HOME": t.TempDir()})).keyMode() {
		t.Error("a sidecar with no policy refuses the gateway's token")
	}
}
