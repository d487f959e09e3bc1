//go:build e2e

package e2e

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"go.yaml.in/yaml/v3"

	"methodgate/internal/testrig/launch"
	"methodgate/internal/testrig/standin"
)

const deploy = "../../deploy"

// exampleGateway runs an example's own start-up script and config, with the
// container's paths moved to a scratch folder. Its network leads nowhere.
func exampleGateway(t *testing.T, pod network, script, config string, env ...string) *gateway {
	g := newGateway(t, current)
	g.network, g.port = pod, 18789
	var example struct{ Gateway json.RawMessage }
	decoder := json.NewDecoder(strings.NewReader(config))
	decoder.DisallowUnknownFields()
	check(t, decoder.Decode(&example))
	writeFile(t, g.home+"/seed.json", g.config(string(example.Gateway[1:len(example.Gateway)-1])))
	writeFile(t, g.home+"/gateway_token", token+"\n")
	script = strings.NewReplacer("$$", "$", "/seed/openclaw.json", g.home+"/seed.json", "/run/secrets", g.home).Replace(script)

	cmd := exec.CommandContext(context.WithoutCancel(t.Context()), "sh", "-ec", script)
	cmd.Dir, cmd.Env = installed(string(current), "node_modules/openclaw"), append(g.env(g.home), env...)
	return g.launch(t, cmd)
}

// exampleSidecar runs methodgate with an example's policy, and a key added as its comment says.
func exampleSidecar(t *testing.T, g *gateway, policyFile string, env ...string) (s *launch.Sidecar, holder standin.Login) {
	policy := t.TempDir() + "/policy.yaml"
	writeFile(t, policy, readFile(deploy+policyFile))
	key := run(t, "", g.binary, "key", "add", "owner", "--scopes", admin, "--file", policy)
	env = append(env, "METHODGATE_LISTEN=:18788", "METHODGATE_PROFILE=auto", "METHODGATE_POLICY_FILE="+policy,
		"METHODGATE_UPSTREAM_TOKEN_FILE="+g.home+"/gateway_token")
	return g.sidecar(t, env...), standin.Login{Token: strings.TrimSpace(key)}
}

func TestExamples(t *testing.T) {
	t.Parallel()
	var compose struct {
		Services map[string]struct{ Command []string }
	}
	var deployment struct {
		Spec struct {
			Template struct {
				Spec struct{ Containers []struct{ Args []string } }
			}
		}
	}
	check(t, yaml.Unmarshal([]byte(readFile(deploy+"/compose/compose.yaml")), &compose))
	check(t, yaml.Unmarshal([]byte(readFile(deploy+"/kubernetes/gateway/gateway.yaml")), &deployment))
	podScript, fromSecret := deployment.Spec.Template.Spec.Containers[0].Args[2], "OPENCLAW_GATEWAY_TOKEN="+token

	beside := func(script, config, policy string, env ...string) func(*testing.T) {
		return func(t *testing.T) {
			pod, outside := twoNetworks(t)
			_, holder := exampleSidecar(t, exampleGateway(t, pod, script, readFile(deploy+config), env...), policy)
			holder.Options.HTTPClient = outside.client()
			expectExample(t, holder, podAddr)
			if got := status(t, outside, podAddr+":18788/"); got != http.StatusOK {
				t.Errorf("the Control UI's page has status %d", got)
			}
			if _, err := standin.Dial(soon(t), "ws://"+podAddr+":18789", holder); !errors.Is(err, syscall.ECONNREFUSED) {
				t.Errorf("dialling the gateway's own port from outside: %v", err)
			}
		}
	}
	t.Run("compose", beside(compose.Services["openclaw-gateway"].Command[2], "/compose/openclaw.json", "/compose/policy/policy.yaml"))
	t.Run("kubernetes", beside(podScript, "/kubernetes/gateway/openclaw.json", "/kubernetes/common/policy.yaml", fromSecret))

	standalone := readFile(deploy + "/kubernetes/components/standalone/openclaw.json")
	for name, config := range map[string]string{
		"standalone":         standalone,
		"standalone, listed": strings.Replace(standalone, `"mode"`, `"trustedProxies":["`+outsideAddr+`"],"mode"`, 1),
	} {
		t.Run(name, func(t *testing.T) {
			pod, outside := twoNetworks(t)
			g := exampleGateway(t, pod, podScript, config, fromSecret)
			g.expectDoctor(t, 1, nil, "fail    bind", "gateway.bind")
			apart := *g
			apart.network = outside
			s, holder := exampleSidecar(t, &apart, "/kubernetes/common/policy.yaml", "METHODGATE_UPSTREAM=ws://"+podAddr+":18789")
			holder.Options.HTTPClient = pod.client()
			refusal := dial(t, "ws://"+outsideAddr+":18788", holder).Hello.Error
			if refusal.Code != "NOT_PAIRED" {
				t.Fatalf("a key needed no approval: %+v", refusal)
			}
			logs(t, &s.Stderr, "openclaw devices approve")
			apart.expectDoctor(t, 1, s.Cmd.Env, "fail    key owner: awaits approval", "warn    bind")
			approve := func(request string) {
				pod.do(func() {
					if out, err := g.command(soon(t), g.home, "devices", "approve", request, "--token", token).CombinedOutput(); err != nil {
						t.Errorf("%v\n%s", err, out)
					}
				})
			}
			approve(refusal.Details.RequestID)
			expectExample(t, holder, outsideAddr)
			apart.expectDoctor(t, 0, s.Cmd.Env, "ok      key owner",
				map[bool]string{true: "warn", false: "ok  "}[config == standalone]+"    trusted proxies")
			ui, ready := status(t, pod, outsideAddr+":18788/"), status(t, outside, s.Admin+"/readyz")
			if (ui == http.StatusOK) != (config != standalone) || ready != http.StatusOK {
				t.Errorf("the Control UI's page has status %d, and /readyz %d", ui, ready)
			}

			// The sidecar's own connections for a person need no approval of their own.
			holder.Token = keyFile{g, s.Cmd.Env}.key(t, "add alice --for chat --agent main --sessions private --trusted")
			logs(t, &s.Stderr, `"msg":"reloaded"`)
			approve(dial(t, "ws://"+outsideAddr+":18788", holder).Hello.Error.Details.RequestID)
			allowed(t, connect(t, "ws://"+outsideAddr+":18788", holder), "sessions.create", `{"key":"mine"}`)
		})
	}
}

func expectExample(t *testing.T, holder standin.Login, host string) {
	c := connect(t, "ws://"+host+":18788", holder)
	allowed(t, c, "status")
	refused(t, c, "terminal.open", "method is denied by policy")
}

func status(t *testing.T, from network, url string) int {
	resp, err := from.client().Do(must(http.NewRequestWithContext(soon(t), http.MethodGet, "http://"+url, nil)))
	check(t, err)
	defer resp.Body.Close()
	return resp.StatusCode
}
