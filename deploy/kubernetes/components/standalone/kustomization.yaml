# methodgate in pods of its own, in place of the sidecar. The gateway then
# listens on its pod's address, and only a NetworkPolicy keeps others away.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - ../../common
  - methodgate.yaml
  - gateway.yaml
configMapGenerator:
  - name: openclaw-config
    behavior: merge
    files: [openclaw.json] # with no trustedProxies: docs/deployment.md says when to add them
    options:
      disableNameSuffixHash: true
