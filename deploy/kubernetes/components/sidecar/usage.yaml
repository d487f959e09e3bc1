# People's token totals. The pod needs an fsGroup, so that methodgate can write here.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: methodgate-usage
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
