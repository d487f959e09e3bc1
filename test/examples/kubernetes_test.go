package examples

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
)

// A cluster is what an API server has made of a kustomization.
type cluster []runtime.Object

// apply edits a copy of the example's kustomization.yaml as its comments suggest, and applies it in a new
// namespace under the restricted Pod Security Standard, in both of the manual's ways.
func (s apiServer) apply(t *testing.T, namespace string, edits ...string) (c cluster) {
	dir := t.TempDir()
	must(dir, os.CopyFS(dir, os.DirFS(deploy+"/kubernetes")))
	edit := func(name string, edits ...string) {
		edited := strings.NewReplacer(edits...).Replace(string(must(os.ReadFile(dir + name))))
		must(dir, os.WriteFile(dir+name, []byte(edited), 0o600))
	}
	edit("/kustomization.yaml", edits...)
	edit("/gateway/gateway.yaml", "type: Recreate", "rollingUpdate: {maxSurge: 1}") // as somebody's own Deployment may have it

	s.kubectl(t, "create namespace "+namespace)
	s.kubectl(t, "label namespace "+namespace+" pod-security.kubernetes.io/enforce=restricted pod-security.kubernetes.io/warn=restricted")
	for _, way := range []string{"", " --server-side"} {
		s.kubectl(t, "-n "+namespace+" apply -k "+dir+" --validate=strict --warnings-as-errors"+way)
	}

	scheme := runtime.NewScheme()
	types := runtime.NewSchemeBuilder(appsv1.AddToScheme, corev1.AddToScheme, networkingv1.AddToScheme, monitoringv1.AddToScheme)
	must(scheme, types.AddToScheme(scheme))
	decoder := serializer.NewCodecFactory(scheme, serializer.EnableStrict).UniversalDeserializer()
	var stored struct{ Items []json.RawMessage }
	must(dir, json.Unmarshal([]byte(s.kubectl(t, "-n "+namespace+" get -k "+dir+" -o json")), &stored))
	for _, item := range stored.Items {
		c = append(c, must(runtime.Decode(decoder, item)))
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

// workloads returns the Deployments, and each StatefulSet as one, with the volumes that its controller adds to the first pod.
func (c cluster) workloads() []*appsv1.Deployment {
	found := all[*appsv1.Deployment](c)
	for _, d := range found {
		d.Kind = "deployment"
	}
	for _, set := range all[*appsv1.StatefulSet](c) {
		d := &appsv1.Deployment{ObjectMeta: set.ObjectMeta, Spec: appsv1.DeploymentSpec{Replicas: set.Spec.Replicas, Template: set.Spec.Template}}
		d.Kind = "statefulset"
		for _, claim := range set.Spec.VolumeClaimTemplates {
			source := corev1.VolumeSource{PersistentVolumeClaim: &corev1.PersistentVolumeClaimVolumeSource{ClaimName: claim.Name}}
			d.Spec.Template.Spec.Volumes = append(d.Spec.Template.Spec.Volumes, corev1.Volume{Name: claim.Name, VolumeSource: source})
		}
		found = append(found, d)
	}
	return found
}

func selects(selector metav1.LabelSelector, pod corev1.PodTemplateSpec) bool {
	return must(metav1.LabelSelectorAsSelector(&selector)).Matches(labels.Set(pod.Labels))
}

func TestKubernetes(t *testing.T) {
	binary := build(t)
	server := startAPIServer(t)
	server.kubectl(t, "apply -f testdata/podmonitor-crd.yaml")
	server.kubectl(t, "wait --for condition=established -f testdata/podmonitor-crd.yaml")
	monitored := []string{"# - components/podmonitor", "- components/podmonitor"}
	for _, variant := range []struct {
		name                 string
		edits                []string
		standalone, monitors bool
	}{
		{"sidecar", nil, false, false},
		{"sidecar-monitored", monitored, false, true},
		{"standalone-monitored", append(monitored, "- components/sidecar", "- components/standalone"), true, true},
	} {
		t.Run(variant.name, func(t *testing.T) {
			c, found := server.apply(t, variant.name, variant.edits...), 0
			for _, d := range c.workloads() {
				pod := d.Spec.Template
				server.await(t, "-n "+variant.name+" get "+d.Kind+" "+d.Name+" -o jsonpath={.status.replicas}", fmt.Sprint(*d.Spec.Replicas))
				expect(t, !*pod.Spec.EnableServiceLinks, d.Name+" to have no service links")
				c.checkExposure(t, pod, variant.standalone && d.Name == "openclaw")
				for _, box := range slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers) {
					expect(t, *box.SecurityContext.ReadOnlyRootFilesystem && !box.Resources.Limits.Memory().IsZero() && box.LivenessProbe != nil,
						box.Name+" to have a read-only root, a memory limit and a liveness probe")
					if box.Name != "methodgate" {
						expect(t, box.Image == gatewayImage, "a pinned gateway")
						expect(t, *pod.Spec.TerminationGracePeriodSeconds > 315+5, "time for the gateway to drain, and then for the sidecar")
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
					expect(t, variant.standalone || d.Spec.Strategy.Type == appsv1.RecreateDeploymentStrategyType, "one pod at a time on the volume")
					keepsTotals := func(v corev1.Volume) bool { return v.Name == "methodgate-usage" && v.PersistentVolumeClaim != nil }
					expect(t, slices.ContainsFunc(pod.Spec.Volumes, keepsTotals), "totals that outlast the pod")
					running := c.container(pod.Spec, box)
					if variant.standalone {
						spare := *pod.Spec.TerminationGracePeriodSeconds - box.Lifecycle.PreStop.Sleep.Seconds
						drain := must(time.ParseDuration(running.env["METHODGATE_DRAIN_TIMEOUT"]))
						expect(t, time.Duration(spare)*time.Second-drain == 5*time.Second, "streams to have all of the grace period but the pause and the closing")
					}
					running.check(t, binary)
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

func (c cluster) container(pod corev1.PodSpec, box corev1.Container) container {
	result := container{env: map[string]string{}, files: map[string]string{}}
	for _, v := range box.Env {
		result.env[v.Name] = v.Value
	}
	for _, mount := range box.VolumeMounts {
		volume := pod.Volumes[slices.IndexFunc(pod.Volumes, func(v corev1.Volume) bool { return v.Name == mount.Name })]
		if volume.EmptyDir != nil || volume.PersistentVolumeClaim != nil {
			claims := all[*corev1.PersistentVolumeClaim](c)
			for _, set := range all[*appsv1.StatefulSet](c) {
				claims = append(claims, &set.Spec.VolumeClaimTemplates[0])
			}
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
