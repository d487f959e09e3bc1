// Package examples checks the files under deploy with Compose, systemd and a Kubernetes API
// server. It is a module of its own to keep the types of Kubernetes out of the product's.
package examples

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const (
	deploy       = "../../deploy"
	gatewayImage = "ghcr.io/openclaw/openclaw:2026.9.6"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func expect(t *testing.T, holds bool, what string) {
	t.Helper()
	if !holds {
		t.Error("expected", what)
	}
}

// A container is what methodgate would find around it.
type container struct {
	env   map[string]string
	files map[string]string // content by path

	keepsUsage bool // it can write to a volume at stateDir
}

const stateDir = "/var/lib/methodgate" // as the image sets it

func build(t *testing.T) string {
	binary := filepath.Join(t.TempDir(), "methodgate")
	if out, err := exec.CommandContext(t.Context(), "go", "build", "-C", "../..", "-o", binary, "./cmd/methodgate").
		CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return binary
}

// check runs methodgate check. The one warning it accepts is that there is no key yet.
func (c container) check(t *testing.T, binary string) {
	t.Helper()
	expect(t, c.keepsUsage == (c.env["METHODGATE_POLICY_FILE"] != ""), "a volume for token totals, wherever there can be keys")
	cmd := exec.CommandContext(t.Context(), binary, "check")
	for name, value := range c.env {
		if strings.HasSuffix(name, "_FILE") {
			content, mounted := c.files[value]
			expect(t, mounted, value+" to be mounted")
			value = filepath.Join(t.TempDir(), "file")
			must(value, os.WriteFile(value, []byte(content), 0o600))
		}
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	out, err := cmd.CombinedOutput()
	text := string(out)
	if err != nil || !strings.Contains(text, "profile: auto") ||
		strings.Count(text, "warning:") != strings.Count(text, "has no keys") {
		t.Errorf("methodgate check: %v\n%s", err, out)
	}
}

func TestSystemdUnit(t *testing.T) {
	unit := filepath.Join(t.TempDir(), "methodgate.service")
	text := strings.ReplaceAll(string(must(os.ReadFile(deploy+"/systemd/methodgate.service"))), "/usr/local/bin/methodgate", build(t))
	must(unit, os.WriteFile(unit, []byte(text), 0o644))
	if out, err := exec.CommandContext(t.Context(), "systemd-analyze", "verify", unit).CombinedOutput(); err != nil || len(out) > 0 {
		t.Errorf("%v\n%s", err, out)
	}
}
