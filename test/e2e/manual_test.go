//go:build e2e

package e2e

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// TestManual runs the shell blocks of each page, with the default ports in a network of
// their own. A command that ends in the comment "refused" must be.
func TestManual(t *testing.T) {
	pod, _ := twoNetworks(t)
	g := agentGateway(t, pod)
	const prelude = `set -e
trap 'kill $! 2>/dev/null' EXIT
openclaw() { node "$OPENCLAW" "$@"; }
refused() { if out=$("$@" 2>&1); then return 1; fi; echo "$out" | grep -E 'unauthorized|mismatch'; }
serve() { if [ -n "$!" ]; then kill $!; wait $!; fi; "$@" & until methodgate healthcheck 2>/dev/null; do kill -0 $!; sleep 0.1; done; }
`
	for _, page := range []string{"README.md", "docs/agents.md", "docs/keys.md", "docs/policy.md"} {
		t.Run(page, func(t *testing.T) {
			script := prelude
			for line := range strings.Lines(strings.Join(blocks(page, "sh"), "")) {
				switch line = strings.TrimSpace(line); {
				case strings.HasPrefix(line, "go install"), strings.HasPrefix(line, "openclaw tui"): // other tests do these
					continue
				case strings.HasSuffix(line, "# refused"):
					line = "refused " + line
				case strings.HasSuffix(line, " &"):
					line = "serve env " + strings.TrimSuffix(line, " &")
				case strings.Contains(line, "key rotate"), strings.Contains(line, "key revoke"):
					line += "\nsleep 2"
				}
				script += line + "\n"
			}
			cmd := exec.CommandContext(soon(t), "bash", "-xc", script)
			cmd.Dir, cmd.WaitDelay = g.newHome(t), 10*time.Second
			cmd.Env = append(g.env(cmd.Dir), "PATH="+filepath.Dir(g.binary)+":"+installed("node/bin")+":/usr/bin:/bin",
				"OPENCLAW_GATEWAY_TOKEN="+token, "OPENCLAW="+installed(string(current), "node_modules/openclaw/openclaw.mjs"))
			pod.do(func() {
				if out, err := cmd.CombinedOutput(); err != nil {
					t.Errorf("%v\n%s", err, out[max(0, len(out)-3000):])
				}
			})
		})
	}
}

func TestReadmeShowsTheDemo(t *testing.T) {
	contains(t, readFile("../../README.md"), "$ make demo\n"+run(t, "", "go", "run", "../../cmd/demo")+"```")
}
