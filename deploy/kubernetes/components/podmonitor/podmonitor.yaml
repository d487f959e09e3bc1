apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: methodgate
spec:
  selector:
    matchLabels:
      methodgate: serving
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
      relabelings:
        - {targetLabel: job, replacement: methodgate} # which the alerts expect
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: methodgate-metrics
spec:
  podSelector:
    matchLabels:
      methodgate: serving
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring # where Prometheus runs
      ports:
        - {port: 9788, protocol: TCP}
