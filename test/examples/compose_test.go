package examples

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// A project is what Compose's config command makes of some files.
type project struct {
	Services map[string]service
	Secrets  map[string]struct{ File string }
}

type service struct {
	Image           string
	Command         []string
	NetworkMode     string `json:"network_mode"`
	StopGracePeriod string `json:"stop_grace_period"`
	Ports           []struct {
		Target    int
		Published string
	}
	ExtraHosts  []string `json:"extra_hosts"`
	Networks    map[string]json.RawMessage
	Environment map[string]*string
	Secrets     []struct{ Source string }
	Volumes     []struct {
		Type, Source, Target string
		ReadOnly             bool `json:"read_only"`
	}
}

func composeConfig(t *testing.T, files []string) (p project) {
	args := []string{"--profile", "*", "--project-name", "example"}
	for _, file := range files {
		args = append(args, "--file", file)
	}
	var warnings strings.Builder
	cmd := exec.CommandContext(t.Context(), tool("docker-compose"), append(args, "config", "--format", "json")...)
	cmd.Stderr = &warnings
	out, err := cmd.Output()
	if err != nil || warnings.Len() > 0 {
		t.Fatalf("%v\n%s", err, &warnings)
	}
	must(out, json.Unmarshal(out, &p))
	return p
}

func TestCompose(t *testing.T) {
	binary := build(t)
	t.Setenv("OPENCLAW_GATEWAY_PORT", "8443")
	for name, files := range map[string][]string{
		"whole":    {deploy + "/compose/compose.yaml"},
		"existing": {"testdata/openclaw-compose.yaml", deploy + "/compose/existing.yaml"},
	} {
		t.Run(name, func(t *testing.T) {
			project := composeConfig(t, files)
			gateway, sidecar, owner := project.Services["openclaw-gateway"], project.Services["methodgate"], project.Services["network"]
			expect(t, gateway.Image == gatewayImage, "a pinned gateway")
			expect(t, strings.Contains(strings.Join(gateway.Command, " "), "--bind loopback"), "a gateway on loopback")
			for _, s := range []service{gateway, sidecar} {
				// The engine refuses these settings in a namespace that is another's.
				expect(t, s.NetworkMode == "service:network" && len(s.Ports)+len(s.ExtraHosts)+len(s.Networks) == 0,
					s.Image+" only to join the shared namespace")
			}
			want := map[string]string{"whole": "[{18788 18788}]", "existing": "[{18788 8443} {18790 18790} {3978 3978}]"}[name]
			expect(t, fmt.Sprint(owner.Ports) == want, fmt.Sprint("the ports ", want, ", and not ", owner.Ports))
			expect(t, gateway.StopGracePeriod == "5m30s", "time for the gateway to drain")
			for _, s := range project.Services {
				for _, v := range s.Volumes {
					_, err := os.Stat(v.Source)
					expect(t, v.Type != "bind" || err == nil, v.Source+" to exist")
				}
			}

			if key, ok := project.Services["key"]; ok {
				expect(t, key.Volumes[0].Source == sidecar.Volumes[0].Source && !key.Volumes[0].ReadOnly &&
					*key.Environment["METHODGATE_POLICY_FILE"] == *sidecar.Environment["METHODGATE_POLICY_FILE"], "the key commands to edit the sidecar's policy")
			}

			c := container{env: map[string]string{}, files: map[string]string{}}
			for name, value := range sidecar.Environment {
				c.env[name] = *value
			}
			for _, secret := range sidecar.Secrets {
				expect(t, project.Secrets[secret.Source].File != "", "secrets from files")
				c.files["/run/secrets/"+secret.Source] = "a-secret\n"
			}
			for _, v := range sidecar.Volumes {
				if v.Type == "volume" {
					c.keepsUsage = v.Target == stateDir && !v.ReadOnly
					continue
				}
				for _, file := range must(os.ReadDir(v.Source)) {
					c.files[v.Target+"/"+file.Name()] = string(must(os.ReadFile(filepath.Join(v.Source, file.Name()))))
				}
			}
			c.check(t, binary)
		})
	}
}
