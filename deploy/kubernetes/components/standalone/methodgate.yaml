apiVersion: apps/v1
kind: StatefulSet # so that each replica keeps its volume of totals
metadata:
  name: methodgate
spec:
  serviceName: methodgate
  podManagementPolicy: Parallel
  replicas: 2 # they share nothing; a key's rate, and every limit but a budget, is per replica
  selector:
    matchLabels:
      app: methodgate
  template:
    metadata:
      labels:
        app: methodgate
        methodgate: serving
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40
      securityContext:
        fsGroup: 65532
      containers:
        - name: methodgate
          image: methodgate:local
          env:
            - {name: METHODGATE_UPSTREAM, value: "ws://openclaw:18789"}
            - {name: METHODGATE_PROFILE, value: auto}
            - {name: METHODGATE_POLICY_FILE, value: /etc/methodgate/policy.yaml}
            - {name: METHODGATE_UPSTREAM_TOKEN_FILE, value: /run/secrets/methodgate/token}
            - {name: METHODGATE_LOG_FORMAT, value: json}
            - {name: METHODGATE_DRAIN_TIMEOUT, value: 25s} # of the 40 that the pod has to stop
          ports:
            - {name: methodgate, containerPort: 18788, protocol: TCP}
            - {name: metrics, containerPort: 9788, protocol: TCP}
          lifecycle:
            preStop: # Kubernetes goes on sending to a pod for a moment after it begins to stop it
              sleep: {seconds: 10}
          livenessProbe:
            httpGet: {path: /healthz, port: 9788}
          readinessProbe:
            httpGet: {path: /readyz, port: 9788}
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            requests: {cpu: 50m, memory: 32Mi}
            limits: {memory: 512Mi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
            seccompProfile:
              type: RuntimeDefault
          volumeMounts: # with no subPath, which would never see an update
            - {name: methodgate-policy, mountPath: /etc/methodgate, readOnly: true}
            - {name: methodgate-token, mountPath: /run/secrets/methodgate, readOnly: true}
            - {name: methodgate-usage, mountPath: /var/lib/methodgate}
      volumes:
        - name: methodgate-policy
          configMap:
            name: methodgate-policy
        - name: methodgate-token
          secret:
            secretName: openclaw-secrets
            items:
              - {key: OPENCLAW_GATEWAY_TOKEN, path: token}
  volumeClaimTemplates:
    # The defaults are written out, since a server-side apply compares the list whole.
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: methodgate-usage
      spec:
        accessModes: [ReadWriteOnce]
        volumeMode: Filesystem
        resources:
          requests:
            storage: 1Gi
      status:
        phase: Pending
