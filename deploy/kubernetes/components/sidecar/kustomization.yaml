# Adds methodgate to a Deployment named openclaw: this example's, or one made
# from OpenClaw's own manifests.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - ../../common
  - usage.yaml
patches:
  - path: patch.yaml
