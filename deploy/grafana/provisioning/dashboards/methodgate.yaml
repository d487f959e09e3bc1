apiVersion: 1
providers:
  - name: methodgate
    type: file
    options:
      path: /etc/dashboards
