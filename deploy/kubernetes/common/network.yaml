apiVersion: v1
kind: Service
metadata:
  name: methodgate
spec:
  selector:
    methodgate: serving
  sessionAffinity: ClientIP # a sign-in is kept at one replica; behind an ingress, turn on its cookie affinity too
  sessionAffinityConfig:
    clientIP:
      timeoutSeconds: 86400
  ports:
    - {name: http, port: 18788, targetPort: 18788, protocol: TCP}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: methodgate
spec:
  podSelector:
    matchLabels:
      methodgate: serving
  policyTypes: [Ingress]
  ingress:
    - ports:
        - {port: 18788, protocol: TCP}
