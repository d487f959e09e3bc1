package examples

import (
	"os"
	"slices"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"sigs.k8s.io/kustomize/api/krusty"
	"sigs.k8s.io/kustomize/kyaml/filesys"
)

// A cluster is a rendered kustomization.
type cluster []runtime.Object

// render edits a copy of the example's kustomization.yaml as its comments
// suggest, and decodes the result strictly.
func render(t *testing.T, edits ...string) (c cluster) {
	dir := t.TempDir()
	must(dir, os.CopyFS(dir, os.DirFS(deploy+"/kubernetes")))
	edited := strings.NewReplacer(edits...).Replace(string(must(os.ReadFile(dir + "/kustomization.yaml"))))
	must(dir, os.WriteFile(dir+"/kustomization.yaml", []byte(edited), 0o600))

	scheme := runtime.NewScheme()
	types := runtime.NewSchemeBuilder(appsv1.AddToScheme, corev1.AddToScheme, networkingv1.AddToScheme, monitoringv1.AddToScheme)
	must(scheme, types.AddToScheme(scheme))
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	for _, resource := range must(krusty.MakeKustomizer(krusty.MakeDefaultOptions()).Run(filesys.MakeFsOnDisk(), dir)).Resources() {
		c = append(c, must(runtime.Decode(decoder, must(resource.AsYAML()))))
	}
	return c
}

func all[T runtime.Object](c cluster) (found []T) {
	for _, object := range c {
		if v, ok := object.(T); ok {
			found = append(found, v)
		}
	}
	return found
}

func selects(selector metav1.LabelSelector, pod corev1.PodTemplateSpec) bool {
	return must(metav1.LabelSelectorAsSelector(&selector)).Matches(labels.Set(pod.Labels))
}

func TestKubernetes(t *testing.T) {
	binary := build(t)
	monitored := []string{"# - components/podmonitor", "- components/podmonitor"}
	for _, variant := range []struct {
		name                 string
		edits                []string
		standalone, monitors bool
	}{
		{"sidecar", nil, false, false},
		{"sidecar, monitored", monitored, false, true},
		{"standalone, monitored", append(monitored, "- components/sidecar", "- components/standalone"), true, true},
	} {
		t.Run(variant.name, func(t *testing.T) {
			c, found := render(t, variant.edits...), 0
			for _, d := range all[*appsv1.Deployment](c) {
				pod := d.Spec.Template
				expect(t, selects(*d.Spec.Selector, pod) && !*pod.Spec.EnableServiceLinks,
					d.Name+" to own its pods, with no service links")
				c.checkExposure(t, pod, variant.standalone && d.Name == "openclaw")
				for _, box := range slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers) {
					checkRestricted(t, pod.Spec, box)
					if box.Name != "methodgate" {
						expect(t, box.Image == gatewayImage, "a pinned gateway")
						continue
					}
					found++
					native := box.RestartPolicy != nil && *box.RestartPolicy == corev1.ContainerRestartPolicyAlways &&
						box.StartupProbe.HTTPGet.Path == "/healthz"
					expect(t, native != variant.standalone, "a native sidecar that does not wait for the gateway, unless standalone")
					expect(t, box.ReadinessProbe.HTTPGet.Path == "/readyz", "a readiness probe")
					monitors := all[*monitoringv1.PodMonitor](c)
					expect(t, variant.monitors == (len(monitors) == 1 && selects(monitors[0].Spec.Selector, pod)),
						"a PodMonitor only where asked for")
					c.container(pod.Spec, box).check(t, binary)
				}
			}
			expect(t, found == 1, "one methodgate container")
			for _, m := range all[*corev1.ConfigMap](c) {
				config, ok := m.Data["openclaw.json"]
				expect(t, !ok || strings.Contains(config, `"bind": "loopback"`) != variant.standalone,
					"a gateway on loopback, unless standalone")
			}
		})
	}
}

// checkExposure expects the sidecar's port to be the only one that all may reach.
func (c cluster) checkExposure(t *testing.T, pod corev1.PodTemplateSpec, bareGateway bool) {
	var served, open []int
	for _, s := range all[*corev1.Service](c) {
		for _, port := range s.Spec.Ports {
			if selects(metav1.LabelSelector{MatchLabels: s.Spec.Selector}, pod) {
				served = append(served, port.TargetPort.IntValue())
			}
		}
	}
	policies := slices.DeleteFunc(all[*networkingv1.NetworkPolicy](c),
		func(p *networkingv1.NetworkPolicy) bool { return !selects(p.Spec.PodSelector, pod) })
	for _, p := range policies {
		for _, rule := range p.Spec.Ingress {
			if expect(t, len(rule.Ports) == 1, "one port in a rule"); len(rule.From) == 0 {
				open = append(open, rule.Ports[0].Port.IntValue())
			}
		}
	}
	if bareGateway {
		expect(t, slices.Equal(served, []int{18789}) && len(policies) > 0 && len(open) == 0,
			"the gateway to be closed to all but methodgate")
	} else {
		expect(t, slices.Equal(served, []int{18788}) && slices.Equal(open, served), "only the sidecar's port to be exposed")
	}
}

// checkRestricted applies what the restricted Pod Security Standard requires a
// manifest to say.
func checkRestricted(t *testing.T, pod corev1.PodSpec, box corev1.Container) {
	s := box.SecurityContext
	nonRoot, seccomp := s.RunAsNonRoot, s.SeccompProfile
	if nonRoot == nil {
		nonRoot, seccomp = pod.SecurityContext.RunAsNonRoot, pod.SecurityContext.SeccompProfile
	}
	expect(t, *nonRoot && seccomp.Type == corev1.SeccompProfileTypeRuntimeDefault && !*s.AllowPrivilegeEscalation &&
		*s.ReadOnlyRootFilesystem && slices.Contains(s.Capabilities.Drop, "ALL"), box.Name+" to be restricted")
	expect(t, !box.Resources.Limits.Memory().IsZero() && box.LivenessProbe != nil,
		box.Name+" to have a memory limit and a liveness probe")
}

func (c cluster) container(pod corev1.PodSpec, box corev1.Container) container {
	result := container{env: map[string]string{}, files: map[string]string{}}
	for _, v := range box.Env {
		result.env[v.Name] = v.Value
	}
	for _, mount := range box.VolumeMounts {
		volume := pod.Volumes[slices.IndexFunc(pod.Volumes, func(v corev1.Volume) bool { return v.Name == mount.Name })]
		if volume.EmptyDir != nil || volume.PersistentVolumeClaim != nil {
			claims := all[*corev1.PersistentVolumeClaim](c)
			result.keepsUsage = mount.MountPath == stateDir && !mount.ReadOnly && (volume.EmptyDir != nil || pod.SecurityContext.FSGroup != nil &&
				slices.ContainsFunc(claims, func(claim *corev1.PersistentVolumeClaim) bool {
					return claim.Name == volume.PersistentVolumeClaim.ClaimName
				}))
			continue
		}
		if volume.Secret != nil {
			result.files[mount.MountPath+"/"+volume.Secret.Items[0].Path] = "a-secret"
			continue
		}
		for _, m := range all[*corev1.ConfigMap](c) {
			for name, content := range m.Data {
				if m.Name == volume.ConfigMap.Name {
					result.files[mount.MountPath+"/"+name] = content
				}
			}
		}
	}
	return result
}
