global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: thumbring-proxy
    static_configs:
      - targets: ["proxy:8081"]

  - job_name: thumbring-node
    static_configs:
      - targets: ["node-a:7001", "node-b:7001", "node-c:7001"]
    # Looked up, so that a cluster of three does not show a fourth node as down.
    dns_sd_configs:
      - { names: [node-d], type: A, port: 7001, refresh_interval: 15s }
    relabel_configs:
      - source_labels: [__meta_dns_name]
        regex: (.+)
        target_label: instance
        replacement: $1:7001
