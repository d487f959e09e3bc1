# What methodgate needs as a sidecar and on its own alike.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - network.yaml
configMapGenerator:
  - name: methodgate-policy
    files: [policy.yaml]
    options:
      disableNameSuffixHash: true # an edit is reloaded, and restarts no pod
