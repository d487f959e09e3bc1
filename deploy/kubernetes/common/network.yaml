apiVersion: v1
kind: Service
metadata:
  name: methodgate
spec:
  selector:
    methodgate: serving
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
