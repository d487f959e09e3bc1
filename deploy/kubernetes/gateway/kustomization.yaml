apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - gateway.yaml
configMapGenerator:
  - name: openclaw-config
    files: [openclaw.json]
    options:
      disableNameSuffixHash: true
