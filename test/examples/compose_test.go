package examples

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/cli"
	"github.com/compose-spec/compose-go/v2/types"
)

func TestCompose(t *testing.T) {
	binary := build(t)
	for name, files := range map[string][]string{
		"whole":    {deploy + "/compose/compose.yaml"},
		"existing": {"testdata/openclaw-compose.yaml", deploy + "/compose/existing.yaml"},
	} {
		t.Run(name, func(t *testing.T) {
			project := must(
				must(cli.NewProjectOptions(files, cli.WithProfiles([]string{"monitoring", "tools"}))).LoadProject(t.Context()),
			)
			gateway, sidecar, owner := project.Services["openclaw-gateway"], project.Services["methodgate"], project.Services["network"]
			expect(t, gateway.Image == gatewayImage, "a pinned gateway")
			expect(t, strings.Contains(strings.Join(gateway.Command, " "), "--bind loopback"), "a gateway on loopback")
			for _, s := range []types.ServiceConfig{gateway, sidecar} {
				// The engine refuses these settings in a namespace that is another's.
				expect(t, s.NetworkMode == "service:network" && len(s.Ports)+len(s.ExtraHosts)+len(s.Networks) == 0,
					s.Name+" only to join the shared namespace")
			}
			expect(t, len(owner.Ports) == 1 && owner.Ports[0].Target == 18788, "only the sidecar's port to be published")
			for _, s := range project.Services {
				for _, v := range s.Volumes {
					_, err := os.Stat(v.Source)
					expect(t, v.Type != types.VolumeTypeBind || err == nil, v.Source+" to exist")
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
				if v.Type == types.VolumeTypeVolume {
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
