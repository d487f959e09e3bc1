# A gateway with methodgate as its sidecar. docs/deployment.md has the steps.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - gateway
components:
  - components/sidecar # or components/standalone
  # - components/podmonitor
images:
  - name: methodgate
    newName: methodgate # where you pushed it
    newTag: local
