apiVersion: apps/v1
kind: Deployment
metadata:
  name: openclaw
spec:
  replicas: 1
  strategy: # so that two pods never claim the volume with the totals
    $patch: replace
    type: Recreate
  template:
    metadata:
      labels:
        methodgate: serving
    spec:
      enableServiceLinks: false
      terminationGracePeriodSeconds: 330 # the gateway waits up to 315 s for its runs, and the sidecar stops after it
      initContainers:
        - name: methodgate
          image: methodgate:local
          restartPolicy: Always # a native sidecar
          env:
            - {name: METHODGATE_PROFILE, value: auto}
            - {name: METHODGATE_POLICY_FILE, value: /etc/methodgate/policy.yaml}
            - {name: METHODGATE_UPSTREAM_TOKEN_FILE, value: /run/secrets/methodgate/token}
            - {name: METHODGATE_LOG_FORMAT, value: json}
          ports:
            - {name: methodgate, containerPort: 18788, protocol: TCP}
            - {name: metrics, containerPort: 9788, protocol: TCP}
          startupProbe: # not /readyz: the gateway starts only after this passes
            httpGet: {path: /healthz, port: 9788}
            periodSeconds: 1
            failureThreshold: 30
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
        - name: methodgate-usage
          persistentVolumeClaim:
            claimName: methodgate-usage
        - name: methodgate-policy
          configMap:
            name: methodgate-policy
        - name: methodgate-token
          secret:
            secretName: openclaw-secrets
            items:
              - {key: OPENCLAW_GATEWAY_TOKEN, path: token}
