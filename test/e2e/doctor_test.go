//go:build e2e

package e2e

import (
	"os/exec"
	"strings"
	"testing"
	"time"

	"methodgate/authz"
	"methodgate/internal/testrig/standin"
)

// expectDoctor runs doctor with the gateway's address and env.
func (g *gateway) expectDoctor(t *testing.T, status int, env []string, wanted ...string) string {
	t.Helper()
	cmd := exec.CommandContext(soon(t), g.binary, "doctor")
	cmd.Env = append([]string{"METHODGATE_UPSTREAM=" + g.url()}, env...)
	var out []byte
	g.network.do(func() { out, _ = cmd.CombinedOutput() })
	if contains(t, string(out), wanted...); cmd.ProcessState.ExitCode() != status || strings.Contains(string(out), token) {
		t.Errorf("doctor exited with %d, want %d and no secret:\n%s", cmd.ProcessState.ExitCode(), status, out)
	}
	return string(out)
}

func (g *gateway) testDoctor(t *testing.T) {
	g.expectDoctor(t, 0, nil, "ok      gateway", "skipped token: cannot check a handshake without the gateway's token", "ok      bind",
		"ok      auth")
	g.expectDoctor(t, map[bool]int{true: 0, false: 1}[g.release == current], []string{"METHODGATE_MAX_SCOPES=" + read}, "ceiling")

	f := g.keyFile(t)
	f.key(t, "add probe --for monitor --expires "+time.Now().AddDate(0, 0, 3).Format(time.DateOnly))
	g.expectDoctor(t, 0, f.env, "ok      token", "warn    key probe: expires soon", "ok      key probe",
		`reports "`+strings.Replace(string(g.release), string(old), "dev", 1), "ok      profile", "ok      trusted proxies")
	g.expectDoctor(t, 0, append(f.env, "METHODGATE_PROFILE=baseline"), "warn    profile", "fix: set METHODGATE_PROFILE=auto")
	g.expectDoctor(t, 1, append(f.env, "METHODGATE_UPSTREAM_TOKEN=stale"), "fail    token", "fix: set METHODGATE_UPSTREAM_TOKEN")

	ghost := f.key(t, "add ghost --for chat --agent nobody")
	if g.release != current {
		g.expectDoctor(t, 1, f.env, "too old for a key that is bound")
		contains(t, dial(t, g.sidecar(t, f.env...).URL(), standin.Login{Token: ghost}).Hello.Error.Message, "needs gateway 2026.9.6")
		return
	}
	f.key(t, "add loose --for chat --agent main")
	g.expectDoctor(t, 1, f.env, "has no agent nobody", "nobody.tools.allow", "commands.ownerAllowFrom", `key edit "loose" --agent guest`)
}

// TestDoctorsBlockMakesItPass starts from a gateway with the default agent, tools and memory.
func TestDoctorsBlockMakesItPass(t *testing.T) {
	t.Parallel()
	g := newGateway(t, current).configure(t, `"trustedProxies":[]`,
		`{"plugins":{"enabled":true,"allow":["memory-core"]},"hooks":{"internal":{"entries":{"session-memory":{"enabled":true}}}}}`).start(t)
	f := g.keyFile(t)
	f.key(t, "add alice --for chat --agent family --sessions private")
	f.key(t, "add kiosk --for chat --agent family")
	f.key(t, "add wall --for dashboard --trusted")
	f.key(t, "add probe --for monitor")
	out := g.expectDoctor(t, 1, f.env, "warn    sidecar: none is running", "session-memory", "dreaming", "notifyOnCreate",
		"can read people's conversations: \"wall\"\n")
	_, block, _ := strings.Cut(out, "\nopenclaw config patch")
	apply := exec.CommandContext(soon(t), "bash", "-c", `node "$0" config patch`+block, installed(string(current), "node_modules/openclaw/openclaw.mjs"))
	apply.Env = g.env(g.home)
	if said, err := apply.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, said)
	}
	g.process.Stop()
	g.start(t)
	s := g.sidecar(t, f.env...)
	g.expectDoctor(t, 0, append(f.env, "METHODGATE_ADMIN_LISTEN="+s.Admin), "ok      sidecar", "ok      people of agent family")
}

// testAuto calls the methods that the table lacks on a connection with no scopes,
// where no handler can run: the refusal must be the gateway's own.
func (g *gateway) testAuto(t *testing.T) {
	policy := must(authz.NewPolicy(authz.Config{Profile: authz.Auto}))
	s := g.sidecar(t, "METHODGATE_PROFILE=auto", "METHODGATE_AUDIT=all")
	through, direct := connect(t, s.URL(), standin.Login{Token: token}), connect(t, g.url(), standin.Login{Token: token})
	h := helloOf(t, direct.Hello.Payload)
	if len(h.Auth.Scopes)+len(helloOf(t, through.Hello.Payload).Auth.Scopes) != 0 {
		t.Fatalf("the connection holds %v; a sweep would run handlers", h.Auth.Scopes)
	}
	unlisted := policy.Unlisted(h.Features.Methods)
	if (len(unlisted) == 0) != (g.release == current) {
		t.Errorf("the table lacks %v", unlisted)
	}
	for _, method := range unlisted {
		if ours, theirs := call(t, through, method, "{}"), call(t, direct, method, "{}"); ours.Error.Message != theirs.Error.Message {
			t.Errorf("%s: got %s, and from the gateway alone %s", method, ours.Raw, theirs.Raw)
		}
	}
	refused(t, through, "not.advertised", "unknown method requires operator.admin")
	if g.release == current {
		return
	}
	logs(t, &s.Stdout, "left_to_gateway")
}

func TestAConfigWithIncludes(t *testing.T) {
	t.Parallel()
	g := newGateway(t, current)
	writeFile(t, g.home+"/entries.json", `{"main":{}}`)
	writeFile(t, g.home+"/tools.json", `{}`)
	g.configure(t, `"trustedProxies":[]`, `{"agents":{"entries":{"$include":"./entries.json"}},"tools":{"$include":"./tools.json"}}`)
	sole := readFile(g.home + "/openclaw.json")
	g.start(t)
	agents := func() string { return allowed(t, connect(t, g.url(), paired("operator", admin)), "agents.list") }
	workspace := `"workspace":"` + field(t, agents(), "workspace") + `"`

	f := g.keyFile(t)
	f.shell(t, "methodgate invite alice --yes")
	contains(t, agents(), workspace, `"selectionRequired":false`, `"id":"alice"`)
	contains(t, readFile(g.home+"/entries.json"), "workspaceOnly")
	g.expectDoctor(t, 0, f.env, "ok      key alice")

	// The same by hand, with a patch for each file.
	g.process.Stop()
	writeFile(t, g.home+"/entries.json", `{"main":{}}`)
	writeFile(t, g.home+"/openclaw.json", strings.Replace(sole, "{", `{"meta":{"lastTouchedVersion":"`+string(current)+`"},`, 1))
	g.start(t)
	for range 2 {
		f.shell(t, "methodgate doctor --patch | openclaw config patch --stdin")
		g.awaitSettings(t)
	}
	contains(t, agents(), workspace, `"selectionRequired":false`, `"id":"alice"`)
}
