# promtool test rules deploy/alerts.test.yml
#
# Samples are a minute apart. Each alert fires in one case, and stays quiet in the nearest ones.

rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: one proxy fails, then the other
    interval: 1m
    input_series:
      - { series: 'up{job="thumbring-proxy",instance="p1"}', values: 1x4 0x25 }
      - { series: 'up{job="thumbring-proxy",instance="p2"}', values: 1x14 0x15 }
      - { series: 'up{job="thumbring-node",instance="n1"}', values: 1x30 }
      - { series: 'up{job="thumbring-node",instance="n2"}', values: 0x30 }
    alert_rule_test:
      - { alertname: ThumbringProxyDown, eval_time: 9m }
      - alertname: ThumbringProxyDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, job: thumbring-proxy, instance: p1 }
            exp_annotations:
              summary: The proxy at p1 does not answer
              runbook: &runbook docs/operations.md#alerts
      - { alertname: ThumbringNoProxy, eval_time: 16m }
      - alertname: ThumbringNoProxy
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: No proxy answers, runbook: *runbook }
      - { alertname: ThumbringProxyDown, eval_time: 25m }

  - name: keys are a copy short, then out of one proxy's reach
    interval: 1m
    input_series:
      - { series: 'thumbring_proxy_keyspace_ratio{instance="p1",state="degraded"}', values: 0.6x12 }
      - { series: 'thumbring_proxy_keyspace_ratio{instance="p1",state="unreachable"}', values: 0x9 0.25x2 }
      - { series: 'thumbring_proxy_keyspace_ratio{instance="p2",state="unreachable"}', values: 0x12 }
    alert_rule_test:
      - { alertname: ThumbringFilesUnreachable, eval_time: 10m }
      - alertname: ThumbringFilesUnreachable
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: 25% of keys have no owner in reach, runbook: *runbook }

  - name: uploads fail among many good reads, and one delete fails in a quiet hour
    interval: 1m
    input_series:
      - { series: 'thumbring_proxy_requests_total{method="GET",status="200"}', values: 0+60000x10 }
      - { series: 'thumbring_proxy_requests_total{method="GET",status="404"}', values: 0+39100x10 }
      - { series: 'thumbring_proxy_requests_total{method="GET",status="503"}', values: 0+900x10 }
      - { series: 'thumbring_proxy_requests_total{method="PUT",status="201"}', values: 0+98x10 }
      - { series: 'thumbring_proxy_requests_total{method="PUT",status="507"}', values: 0+2x10 }
      - { series: 'thumbring_proxy_requests_total{method="DELETE",status="503"}', values: 0 1x9 }
    alert_rule_test:
      - { alertname: ThumbringRequestsFailing, eval_time: 5m }
      - alertname: ThumbringRequestsFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, method: PUT }
            exp_annotations: { summary: 2% of PUT requests fail, runbook: *runbook }

  - name: S3 listings fail, and a client keeps asking for a feature that does not exist
    interval: 1m
    input_series:
      - { series: 'thumbring_proxy_s3_requests_total{operation="GetObject",status="200"}', values: 0+60000x10 }
      - { series: 'thumbring_proxy_s3_requests_total{operation="ListObjectsV2",status="200"}', values: 0+9x10 }
      - { series: 'thumbring_proxy_s3_requests_total{operation="ListObjectsV2",status="503"}', values: 0+1x10 }
      - { series: 'thumbring_proxy_s3_requests_total{operation="unknown",status="501"}', values: 0+5x10 }
    alert_rule_test:
      - { alertname: ThumbringS3RequestsFailing, eval_time: 5m }
      - alertname: ThumbringS3RequestsFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, operation: ListObjectsV2 }
            exp_annotations: { summary: 10% of S3 ListObjectsV2 requests fail, runbook: *runbook }

  - name: a is down, b restarts, c never catches up, and d keeps crashing
    interval: 1m
    input_series:
      - { series: 'thumbring_proxy_node_state{instance="p1",node="a",state="down"}', values: 1x30 }
      - { series: 'thumbring_proxy_node_state{instance="p2",node="a",state="down"}', values: 1x30 }
      - { series: 'thumbring_proxy_node_state{instance="p1",node="a",state="up"}', values: 0x30 }
      - { series: 'thumbring_proxy_node_state{instance="p1",node="b",state="down"}', values: 1x4 0x25 }
      - { series: 'thumbring_proxy_node_state{instance="p1",node="b",state="up"}', values: 0x29 1 }
      - { series: 'thumbring_proxy_node_state{instance="p1",node="c",state="down"}', values: 0x30 }
      - { series: 'thumbring_proxy_node_state{instance="p1",node="c",state="up"}', values: 0x30 }
      - { series: 'thumbring_proxy_node_state{instance="p1",node="d",state="down"}', values: 0x9 1x2 0x9 1x2 0x3 1 }
      - { series: 'thumbring_proxy_node_state{instance="p1",node="d",state="up"}', values: 0x30 }
    alert_rule_test:
      - { alertname: ThumbringNodeDown, eval_time: 4m }
      - alertname: ThumbringNodeDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, node: a }
            exp_annotations: { summary: "Node a is down, so its files are a copy short", runbook: *runbook }
      - { alertname: ThumbringNodeBehind, eval_time: 29m }
      - alertname: ThumbringNodeBehind
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, node: c }
            exp_annotations: { summary: Node c has not caught up, runbook: *runbook }
          - exp_labels: { severity: warning, node: d }
            exp_annotations: { summary: Node d has not caught up, runbook: *runbook }

  - name: a is scraped, b is down, and d was never added
    interval: 1m
    input_series:
      - { series: 'thumbring_proxy_node_state{node="a",state="up"}', values: 1x15 }
      - { series: 'thumbring_proxy_node_state{node="b",state="up"}', values: 0x15 }
      - { series: 'thumbring_proxy_node_state{node="d",state="up"}', values: 1x15 }
      - { series: 'thumbring_node_info{instance="n1",node="a"}', values: 1x15 }
    alert_rule_test:
      - { alertname: ThumbringNodeUnwatched, eval_time: 14m }
      - alertname: ThumbringNodeUnwatched
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, node: d }
            exp_annotations: { summary: "Node d is in the ring, but Prometheus does not scrape it", runbook: *runbook }

  - name: n1 is full, n2 is short of space, n3 of inodes, and n4 and n5 of neither
    interval: 1m
    input_series:
      - { series: 'thumbring_node_disk_full{instance="n1"}', values: 1x15 }
      - { series: 'thumbring_node_disk_free_bytes{instance="n1"}', values: 0x15 }
      - { series: 'thumbring_node_disk_size_bytes{instance="n1"}', values: 100x15 }
      - { series: 'thumbring_node_disk_full{instance="n2"}', values: 0x15 }
      - { series: 'thumbring_node_disk_free_bytes{instance="n2"}', values: 14x15 }
      - { series: 'thumbring_node_disk_size_bytes{instance="n2"}', values: 100x15 }
      - { series: 'thumbring_node_disk_free_inodes{instance="n3"}', values: 10x15 }
      - { series: 'thumbring_node_files{instance="n3"}', values: 50x15 }
      - { series: 'thumbring_node_tombstones{instance="n3"}', values: 40x15 }
      - { series: 'thumbring_node_disk_free_bytes{instance="n4"}', values: 16x15 }
      - { series: 'thumbring_node_disk_size_bytes{instance="n4"}', values: 100x15 }
      - { series: 'thumbring_node_disk_free_inodes{instance="n4"}', values: 16x15 }
      - { series: 'thumbring_node_files{instance="n4"}', values: 84x15 }
      - { series: 'thumbring_node_tombstones{instance="n4"}', values: 0x15 }
      - { series: 'thumbring_node_disk_free_inodes{instance="n5"}', values: -1x15 }
      - { series: 'thumbring_node_files{instance="n5"}', values: 1000x15 }
      - { series: 'thumbring_node_tombstones{instance="n5"}', values: 0x15 }
    alert_rule_test:
      - { alertname: ThumbringDiskFull, eval_time: 4m }
      - alertname: ThumbringDiskFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, instance: n1 }
            exp_annotations: { summary: "The node at n1 has no room, so new files are a copy short", runbook: *runbook }
      - { alertname: ThumbringDiskFilling, eval_time: 14m }
      - alertname: ThumbringDiskFilling
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: n2 }
            exp_annotations: { summary: The node at n2 has 14% of its space or inodes left, runbook: *runbook }
          - exp_labels: { severity: warning, instance: n3 }
            exp_annotations: { summary: The node at n3 has 10% of its space or inodes left, runbook: *runbook }

  - name: n1 hangs, n2 gives errors, and n3 does each once
    interval: 1m
    input_series:
      - { series: 'thumbring_node_disk_stalled{instance="n1"}', values: 0 1x5 }
      - { series: 'thumbring_node_disk_errors_total{instance="n2"}', values: 0+1x6 }
      - { series: 'thumbring_node_disk_stalled{instance="n3"}', values: 0 1 0x4 }
      - { series: 'thumbring_node_disk_errors_total{instance="n3"}', values: 0 1x5 }
    alert_rule_test:
      - { alertname: ThumbringDiskFailing, eval_time: 5m }
      - alertname: ThumbringDiskFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: n1 }
            exp_annotations: { summary: The disk of the node at n1 hangs or gives errors, runbook: *runbook }
          - exp_labels: { severity: critical, instance: n2 }
            exp_annotations: { summary: The disk of the node at n2 hangs or gives errors, runbook: *runbook }

  - name: n1 keeps finding damage, and n2 found a little
    interval: 1m
    input_series:
      - { series: 'thumbring_node_quarantined_total{instance="n1"}', values: 0x30 3x30 6x30 }
      - { series: 'thumbring_node_quarantined_total{instance="n2"}', values: 0x30 4x61 }
    alert_rule_test:
      - { alertname: ThumbringFilesDamaged, eval_time: 60m }
      - alertname: ThumbringFilesDamaged
        eval_time: 90m
        exp_alerts:
          - exp_labels: { severity: warning, instance: n1 }
            exp_annotations: { summary: The node at n1 keeps finding damaged files, runbook: *runbook }

  - name: writes fall short and an event waits, until a node that is down or full explains it
    interval: 1m
    input_series:
      - { series: 'thumbring_proxy_requests_total{method="GET",status="200"}', values: 0+9000x40 }
      - { series: 'thumbring_proxy_requests_total{method="PUT",status="201"}', values: 0+100x40 }
      - { series: thumbring_proxy_short_writes_total, values: 0+2x40 }
      - { series: 'thumbring_proxy_inbox_age_seconds{instance="p1",node="a"}', values: 600+60x40 }
      - { series: 'thumbring_proxy_inbox_age_seconds{instance="p2",node="a"}', values: 600+60x40 }
      - { series: 'thumbring_proxy_inbox_age_seconds{instance="p1",node="b"}', values: 590x40 }
      - { series: 'thumbring_proxy_node_state{node="c",state="down"}', values: 0x17 1 0x21 }
      - { series: 'thumbring_node_disk_full{instance="n3"}', values: 0x38 1x1 }
    alert_rule_test:
      - { alertname: ThumbringWritesShort, eval_time: 15m }
      - alertname: ThumbringWritesShort
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: 2% of writes miss an owner, runbook: *runbook }
      - { alertname: ThumbringWritesShort, eval_time: 18m }
      - { alertname: ThumbringWritesShort, eval_time: 39m }
      - { alertname: ThumbringInboxStuck, eval_time: 15m }
      - alertname: ThumbringInboxStuck
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, node: a }
            exp_annotations: { summary: An event has waited 26m 0s for node a, runbook: *runbook }
      - { alertname: ThumbringInboxStuck, eval_time: 18m }
      - { alertname: ThumbringInboxStuck, eval_time: 39m }

  - name: just too few writes fall short, and just too few reads are slow
    interval: 1m
    input_series:
      - { series: 'thumbring_proxy_requests_total{method="PUT",status="201"}', values: 0+1000x20 }
      - { series: thumbring_proxy_short_writes_total, values: 0+9x20 }
      - { series: 'thumbring_proxy_request_duration_seconds_bucket{operation="read",le="0.5"}', values: 0+910x20 }
      - { series: 'thumbring_proxy_request_duration_seconds_count{operation="read"}', values: 0+1000x20 }
      - { series: 'thumbring_proxy_request_duration_seconds_count{operation="write"}', values: 0+1000x20 }
    alert_rule_test:
      - { alertname: ThumbringWritesShort, eval_time: 20m }
      - { alertname: ThumbringReadsSlow, eval_time: 20m }

  - name: reads are slow, and then too few to tell
    interval: 1m
    input_series:
      - { series: 'thumbring_proxy_request_duration_seconds_bucket{operation="read",le="0.5"}', values: 0+880x12 10560x18 }
      - { series: 'thumbring_proxy_request_duration_seconds_count{operation="read"}', values: 0+1000x12 12030+30x18 }
    alert_rule_test:
      - { alertname: ThumbringReadsSlow, eval_time: 10m }
      - alertname: ThumbringReadsSlow
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: 12% of reads take over half a second, runbook: *runbook }
      - { alertname: ThumbringReadsSlow, eval_time: 30m }

  - name: two proxies see the same dead letters, until they are replayed
    interval: 1m
    input_series:
      - { series: 'thumbring_proxy_dead_letters_waiting{instance="p1"}', values: 3x15 0x5 }
      - { series: 'thumbring_proxy_dead_letters_waiting{instance="p2"}', values: 3x15 0x5 }
    alert_rule_test:
      - { alertname: ThumbringDeadLetters, eval_time: 14m }
      - alertname: ThumbringDeadLetters
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "Events that can never succeed: 3", runbook: *runbook }
      - { alertname: ThumbringDeadLetters, eval_time: 16m }

  - name: n1 stops comparing, n2 compares daily, n3 has no ring and n4 no room, and then a node goes down
    interval: 1m
    input_series:
      - { series: 'thumbring_node_repair_timestamp_seconds{instance="n1",task="comparison"}', values: 0x100 }
      - { series: 'thumbring_node_repair_interval_seconds{instance="n1",task="comparison"}', values: 600x100 }
      - { series: 'thumbring_node_repair_timestamp_seconds{instance="n1",task="scrub"}', values: 0+60x100 }
      - { series: 'thumbring_node_repair_interval_seconds{instance="n1",task="scrub"}', values: 40x100 }
      - { series: 'thumbring_node_repair_timestamp_seconds{instance="n2",task="comparison"}', values: 0x100 }
      - { series: 'thumbring_node_repair_interval_seconds{instance="n2",task="comparison"}', values: 86400x100 }
      - { series: 'thumbring_node_repair_timestamp_seconds{instance="n3",task="comparison"}', values: 0x100 }
      - { series: 'thumbring_node_repair_interval_seconds{instance="n3",task="comparison"}', values: 600x100 }
      - { series: 'thumbring_ring_epoch{instance="n3"}', values: 0x100 }
      - { series: 'thumbring_node_repair_timestamp_seconds{instance="n4",task="comparison"}', values: 0x100 }
      - { series: 'thumbring_node_repair_interval_seconds{instance="n4",task="comparison"}', values: 600x100 }
      - { series: 'thumbring_node_disk_full{instance="n4"}', values: 1x100 }
      - { series: 'thumbring_proxy_node_state{node="e",state="down"}', values: 0x99 1 }
    alert_rule_test:
      - { alertname: ThumbringRepairStalled, eval_time: 95m }
      - alertname: ThumbringRepairStalled
        eval_time: 96m
        exp_alerts:
          - exp_labels: { severity: warning, instance: n1, task: comparison }
            exp_annotations: { summary: The comparison on the node at n1 has stalled, runbook: *runbook }
      - { alertname: ThumbringRepairStalled, eval_time: 100m }

  - name: a ring change moves files by events, then by comparison, then not at all
    interval: 1m
    input_series:
      - { series: 'thumbring_ring_phase{job="thumbring-proxy",phase="migrating"}', values: 1x150 0x50 }
      - { series: 'thumbring_ring_phase{job="thumbring-proxy",phase="stable"}', values: 0x150 1x50 }
      - { series: 'thumbring_ring_phase{job="thumbring-node",phase="cleaning"}', values: 1x200 }
      - { series: 'thumbring_node_change_files{state="done"}', values: 0+1x50 50x150 }
      - { series: 'thumbring_node_pulls_total{cause="compare"}', values: 0x50 1+1x49 50x100 }
      - { series: 'thumbring_node_pulls_total{cause="upload"}', values: 0+1x200 }
    alert_rule_test:
      - { alertname: ThumbringRingChangeStuck, eval_time: 50m }
      - { alertname: ThumbringRingChangeStuck, eval_time: 100m }
      - { alertname: ThumbringRingChangeStuck, eval_time: 138m }
      - alertname: ThumbringRingChangeStuck
        eval_time: 140m
        exp_alerts:
          - exp_labels: { severity: warning, phase: migrating }
            exp_annotations: { summary: "The ring change is migrating, and nothing moves", runbook: *runbook }
      - { alertname: ThumbringRingChangeStuck, eval_time: 200m }

  - name: Redis restarts, and later fails two processes for good
    interval: 1m
    input_series:
      - { series: 'thumbring_redis_errors_total{instance="p1"}', values: 0 50x19 100+100x10 }
      - { series: 'thumbring_redis_errors_total{instance="n1"}', values: 0 50x19 100+100x10 }
      - { series: 'thumbring_redis_errors_total{instance="n2"}', values: 0 50x30 }
    alert_rule_test:
      - { alertname: ThumbringRedisFailing, eval_time: 11m }
      - { alertname: ThumbringRedisFailing, eval_time: 30m }
      - alertname: ThumbringRedisFailing
        eval_time: 31m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations: { summary: "Processes that cannot use Redis: 2", runbook: *runbook }

  - name: files are unreadable for a moment, then lost, then acknowledged
    interval: 1m
    input_series:
      - { series: 'thumbring_proxy_unacknowledged_losses{instance="p1"}', values: 0 1 0x2 2x4 0x5 }
      - { series: 'thumbring_proxy_unacknowledged_losses{instance="p2"}', values: 0x15 }
    alert_rule_test:
      - { alertname: ThumbringFilesLost, eval_time: 2m }
      - alertname: ThumbringFilesLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: "Files may be lost. `thumbring status` says which", runbook: *runbook }
      - { alertname: ThumbringFilesLost, eval_time: 11m }

  - name: a node lacks copies, at first because their source is down
    interval: 1m
    input_series:
      - { series: 'thumbring_node_doubted_keys{instance="n1"}', values: 3x40 }
      - { series: 'thumbring_node_doubted_keys{instance="n2"}', values: 0x40 }
      - { series: 'thumbring_proxy_node_state{instance="p1",node="b",state="down"}', values: 1x19 0x20 }
    alert_rule_test:
      - { alertname: ThumbringCopiesLacking, eval_time: 34m }
      - alertname: ThumbringCopiesLacking
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: warning, instance: n1 }
            exp_annotations: { summary: "The node at n1 lacks 3 copies, and cannot fetch them", runbook: *runbook }

  - name: a node's clock jumps ahead, and later a proxy's is slow
    interval: 1m
    input_series:
      - { series: 'thumbring_proxy_node_clock_error_seconds{instance="p1",node="a"}', values: 0 3456000x4 0x10 }
      - { series: 'thumbring_proxy_node_clock_error_seconds{instance="p2",node="a"}', values: 0 3456000x4 0x10 }
      - { series: 'thumbring_proxy_node_clock_error_seconds{instance="p1",node="b"}', values: 0x16 }
      - { series: 'thumbring_proxy_clock_error_seconds{instance="p1"}', values: 0x9 -90x6 }
    alert_rule_test:
      - { alertname: ThumbringClockWrong, eval_time: 1m }
      - alertname: ThumbringClockWrong
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, node: a }
            exp_annotations: { summary: The clock of a is or was off by 40d 0h 0m 0s, runbook: *runbook }
      - { alertname: ThumbringClockWrong, eval_time: 8m }
      - alertname: ThumbringClockWrong
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, instance: p1 }
            exp_annotations: { summary: The clock of p1 is or was off by -1m 30s, runbook: *runbook }

  - name: one node misses its erasure deadline for good, and another for a moment
    interval: 1m
    input_series:
      - { series: 'thumbring_node_overdue_bytes{instance="n1"}', values: 2097152x20 }
      - { series: 'thumbring_node_overdue_bytes{instance="n2"}', values: 4096x10 0x9 }
    alert_rule_test:
      - { alertname: ThumbringErasureOverdue, eval_time: 14m }
      - alertname: ThumbringErasureOverdue
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, instance: n1 }
            exp_annotations:
              summary: The node at n1 keeps 2MiB of deleted files past their deadline
              runbook: *runbook

  - name: one node rebuilds its index once, and another again and again
    interval: 1m
    input_series:
      - { series: 'thumbring_node_index_rebuilds_total{instance="n1"}', values: 0x9 1x30 }
      - { series: 'thumbring_node_index_rebuilds_total{instance="n2"}', values: 0x9 1x9 2x9 3x10 }
    alert_rule_test:
      - { alertname: ThumbringIndexRebuilding, eval_time: 29m }
      - alertname: ThumbringIndexRebuilding
        eval_time: 31m
        exp_alerts:
          - exp_labels: { severity: warning, instance: n2 }
            exp_annotations: { summary: The node at n2 keeps rebuilding its index, runbook: *runbook }

  - name: packed files take no inodes
    interval: 1m
    input_series:
      - { series: 'thumbring_node_disk_free_inodes{instance="n1"}', values: 1000x20 }
      - { series: 'thumbring_node_files{instance="n1"}', values: 1000000x20 }
      - { series: 'thumbring_node_tombstones{instance="n1"}', values: 0x20 }
      - { series: 'thumbring_node_files_in_folders{instance="n1"}', values: 100x20 }
    alert_rule_test:
      - { alertname: ThumbringDiskFilling, eval_time: 20m }
