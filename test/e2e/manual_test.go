//go:build e2e

package e2e

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

// TestManual runs the shell blocks of each page, with the default ports in a network of
// their own. A command that ends in the comment "refused" must be.
func TestManual(t *testing.T) {
	t.Parallel()
	pod, _ := twoNetworks(t)
	g := agentGateway(t, pod, recipe("docs/people.md", "json", 0))
	for _, page := range []string{"docs/budgets.md", "docs/keys.md", "docs/policy.md", "docs/people.md"} { // the last changes the gateway's settings
		t.Run(page, func(t *testing.T) {
			_ = os.Remove(g.home + "/policy.yaml") // of the page before, if any
			g.paste(t, page, g.home)
		})
	}
}

// TestFirstKey pastes the README at a gateway that has its default agent and plugins, and knows nothing of the sidecar.
func TestFirstKey(t *testing.T) {
	t.Parallel()
	g := newGateway(t, current)
	g.network, _ = twoNetworks(t)
	g.port = 18789
	g.configure(t, `"trustedProxies":[]`, `{"plugins":{"enabled":true,"allow":["memory-core"]}}`).start(t)
	contains(t, g.paste(t, "README.md", g.home), "\nhttp://127.0.0.1:18788/#token=mg_")
	g.expectDoctor(t, 0, []string{"HOME=" + g.home, "OPENCLAW_GATEWAY_TOKEN=" + token}, "ok      spending of agent alice")
}

func (g *gateway) paste(t *testing.T, page, home string) string {
	script := `set -e
trap 'kill $! 2>/dev/null' EXIT
openclaw() { node "$OPENCLAW" "$@"; }
refused() { if out=$("$@" 2>&1); then return 1; fi; echo "$out" | grep -E 'unauthorized|mismatch'; }
serve() { if [ -n "$!" ]; then kill $!; wait $!; fi; "$@" & until methodgate healthcheck 2>/dev/null; do kill -0 $!; sleep 0.1; done; }
`
	for line := range strings.Lines(strings.Join(blocks(page, "sh"), "")) {
		switch line = strings.TrimSpace(line); {
		case strings.HasPrefix(line, "make "), strings.HasPrefix(line, "openclaw tui"): // other tests do these
			continue
		case strings.HasSuffix(line, "# refused"):
			line = "refused " + line
		case strings.HasPrefix(line, "methodgate invite"):
			line += " --yes"
		case strings.HasSuffix(line, " &"), line == "methodgate":
			line = "serve env " + strings.TrimSuffix(line, " &")
		case strings.HasPrefix(line, "methodgate key suggest"):
			script += "sleep 1\n"
			line += " | grep -Fx \"" + regexp.MustCompile(`methodgate key edit bot.*`).FindString(readFile("../../"+page)) + `"`
		case regexp.MustCompile(`config patch|key (rotate|revoke|edit bot|add (webui|shop))`).MatchString(line): // a reader takes as long
			line += "\nsleep 2"
		}
		script += line + "\n"
	}
	cmd := exec.CommandContext(soon(t), "bash", "-xc", script)
	cmd.Dir, cmd.WaitDelay = home, 10*time.Second
	cmd.Env = append(g.env(home), "PATH="+filepath.Dir(g.binary)+":"+installed("node/bin")+":/usr/bin:/bin",
		"OPENCLAW_GATEWAY_TOKEN="+token, "OPENCLAW="+installed(string(current), "node_modules/openclaw/openclaw.mjs"))
	var out []byte
	var err error
	g.network.do(func() { out, err = cmd.CombinedOutput() })
	if err != nil {
		t.Errorf("%v\n%s", err, out[max(0, len(out)-3000):])
	}
	return string(out)
}

func TestReadmeShowsTheDemo(t *testing.T) {
	if printed := run(t, "", "go", "run", "../../cmd/demo"); printed != recipe("README.md", "text", 0) {
		t.Errorf("the demo prints\n%s", printed)
	}
}

func TestSecurityNamesRealTests(t *testing.T) {
	source := run(t, "", "grep", "-rhE", "^func (Test|Fuzz)", "--include=*_test.go", "../..")
	for _, name := range regexp.MustCompile("`((?:Test|Fuzz)\\w+)").FindAllStringSubmatch(readFile("../../docs/security.md"), -1) {
		contains(t, source, "func "+name[1]+"(")
	}
}

func TestLinksLeadSomewhere(t *testing.T) {
	for _, page := range append(must(filepath.Glob("../../docs/*.md")), "../../README.md") {
		for _, link := range regexp.MustCompile(`\]\(([^)#:]*)(?:#([\w-]+))?\)`).FindAllStringSubmatch(readFile(page), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			_, err := os.Stat(target)
			heading := `(?im)^#+ \W*` + strings.ReplaceAll(link[2], "-", `\W+`) + `\W*$`
			if err != nil || link[2] != "" && !regexp.MustCompile(heading).MatchString(readFile(target)) {
				t.Errorf("%s has a dead link: %s", page, link[0])
			}
		}
	}
}
