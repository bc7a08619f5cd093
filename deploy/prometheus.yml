# Scrapes the cluster of proxy.yaml and nodes.yaml. The alerts and the dashboard need these job names.

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: thumbring-proxy
    static_configs:
      - targets: ["127.0.0.1:8081"]     # each proxy's admin listener

  - job_name: thumbring-node
    static_configs:
      - targets: ["127.0.0.1:7001", "127.0.0.1:7002", "127.0.0.1:7003"]

# To be told of alerts, name an Alertmanager:
#
# alerting:
#   alertmanagers:
#     - static_configs:
#         - targets: ["127.0.0.1:9093"]
