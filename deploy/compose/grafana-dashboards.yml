apiVersion: 1
providers:
  - name: Thumbring
    type: file
    options:
      path: /etc/grafana/dashboards
