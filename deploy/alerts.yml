# Alerts for one cluster. A fault that several proxies see is one alert, and where one fault would
# set off a second alert, an `unless` holds that back. alerts.test.yml has the cases.

groups:
  # Files are at risk, or clients are being refused. Page for these.
  - name: thumbring-critical
    rules:
      - alert: ThumbringNoProxy
        expr: absent(up{job="thumbring-proxy"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No proxy answers
          runbook: &runbook docs/operations.md#alerts

      - alert: ThumbringFilesUnreachable
        expr: max(thumbring_proxy_keyspace_ratio{state="unreachable"}) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of keys have no owner in reach"
          runbook: *runbook

      - alert: ThumbringFilesLost
        expr: max(thumbring_proxy_unacknowledged_losses) > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Files may be lost. `thumbring status` says which
          runbook: *runbook

      # By method, so that failing uploads are not lost among good reads. A stray error in quiet
      # hours leaves the window before the alert is due.
      - alert: ThumbringRequestsFailing
        expr: |
          sum by (method) (rate(thumbring_proxy_requests_total{status=~"5.."}[2m]))
            / sum by (method) (rate(thumbring_proxy_requests_total[2m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of {{ $labels.method }} requests fail"
          runbook: *runbook

      - alert: ThumbringS3RequestsFailing
        expr: |
          sum by (operation) (rate(thumbring_proxy_s3_requests_total{status=~"5..",status!="501"}[2m]))
            / sum by (operation) (rate(thumbring_proxy_s3_requests_total[2m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of S3 {{ $labels.operation }} requests fail"
          runbook: *runbook

      - alert: ThumbringNodeDown
        expr: max by (node) (thumbring_proxy_node_state{state="down"}) == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Node {{ $labels.node }} is down, so its files are a copy short
          runbook: *runbook

      - alert: ThumbringDiskFull
        expr: thumbring_node_disk_full == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The node at {{ $labels.instance }} has no room, so new files are a copy short
          runbook: *runbook

      - alert: ThumbringDiskFailing
        expr: thumbring_node_disk_stalled == 1 or rate(thumbring_node_disk_errors_total[2m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The disk of the node at {{ $labels.instance }} hangs or gives errors
          runbook: *runbook

  # The cluster copes for now. These can wait for working hours.
  - name: thumbring-warning
    rules:
      - alert: ThumbringProxyDown
        expr: up{job="thumbring-proxy"} == 0 and on () up{job="thumbring-proxy"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The proxy at {{ $labels.instance }} does not answer
          runbook: *runbook

      - alert: ThumbringNodeUnwatched
        expr: |
          max by (node) (thumbring_proxy_node_state{state="up"}) == 1
            unless on (node) thumbring_node_info
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} is in the ring, but Prometheus does not scrape it
          runbook: *runbook

      # A node that keeps crashing is never down for long, and shows here.
      - alert: ThumbringNodeBehind
        expr: |
          min by (node) (thumbring_proxy_node_state{state="up"}) == 0
            unless on (node) min_over_time(thumbring_proxy_node_state{state="down"}[5m]) == 1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} has not caught up
          runbook: *runbook

      - alert: ThumbringCopiesLacking
        expr: |
          thumbring_node_doubted_keys > 0
            unless on () thumbring_proxy_node_state{state="down"} == 1
            unless on (instance) thumbring_node_disk_full == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The node at {{ $labels.instance }} lacks {{ $value }} copies, and cannot fetch them
          runbook: *runbook

      # The metrics hold an error for five minutes, so a jump between two scrapes is not missed.
      - alert: ThumbringClockWrong
        expr: |
          avg by (node) (thumbring_proxy_node_clock_error_seconds != 0)
            or thumbring_proxy_clock_error_seconds != 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The clock of {{ or $labels.node $labels.instance }} is or was off by {{ $value | humanizeDuration }}
          runbook: *runbook

      - alert: ThumbringWritesShort
        expr: |
          sum(rate(thumbring_proxy_short_writes_total[5m]))
            / sum(rate(thumbring_proxy_requests_total{method=~"PUT|POST|DELETE"}[5m])) > 0.01
            unless on () thumbring_proxy_node_state{state="down"} == 1
            unless on () thumbring_node_disk_full == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of writes miss an owner"
          runbook: *runbook

      # A share rather than a high percentile, since a slow client of a large file counts too.
      - alert: ThumbringReadsSlow
        expr: |
          1 - sum(rate(thumbring_proxy_request_duration_seconds_bucket{operation="read",le="0.5"}[5m]))
            / (sum(rate(thumbring_proxy_request_duration_seconds_count{operation="read"}[5m])) > 1) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of reads take over half a second"
          runbook: *runbook

      # Early, because a node needs room to take part in a ring change. A file that is not in a
      # segment takes one inode. A node of the first release has no segments, and lacks that gauge.
      - alert: ThumbringDiskFilling
        expr: |
          (
            thumbring_node_disk_free_bytes / thumbring_node_disk_size_bytes < 0.15
              or (thumbring_node_disk_free_inodes >= 0)
                / (thumbring_node_disk_free_inodes
                  + (thumbring_node_files_in_folders or thumbring_node_files + thumbring_node_tombstones)) < 0.15
          ) unless thumbring_node_disk_full == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The node at {{ $labels.instance }} has {{ $value | humanizePercentage }} of its space or inodes left
          runbook: *runbook

      - alert: ThumbringFilesDamaged
        expr: increase(thumbring_node_quarantined_total[1d]) > 5
        labels: { severity: warning }
        annotations:
          summary: The node at {{ $labels.instance }} keeps finding damaged files
          runbook: *runbook

      - alert: ThumbringErasureOverdue
        expr: thumbring_node_overdue_bytes > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The node at {{ $labels.instance }} keeps {{ $value | humanize1024 }}B of deleted files past their deadline
          runbook: *runbook

      # One rebuild follows a restore or a deleted index, and needs no action.
      - alert: ThumbringIndexRebuilding
        expr: increase(thumbring_node_index_rebuilds_total[1d]) > 2.5
        labels: { severity: warning }
        annotations:
          summary: The node at {{ $labels.instance }} keeps rebuilding its index
          runbook: *runbook

      # An event waits while its node is down, and also while its source is.
      - alert: ThumbringInboxStuck
        expr: |
          max by (node) (thumbring_proxy_inbox_age_seconds) > 600
            unless on () thumbring_proxy_node_state{state="down"} == 1
            unless on () thumbring_node_disk_full == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: An event has waited {{ $value | humanizeDuration }} for node {{ $labels.node }}
          runbook: *runbook

      - alert: ThumbringDeadLetters
        expr: max(thumbring_proxy_dead_letters_waiting) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Events that can never succeed: {{ $value }}"
          runbook: *runbook

      # No comparison is complete while a partner is down, or a spare has no ring yet.
      - alert: ThumbringRepairStalled
        expr: |
          time() - thumbring_node_repair_timestamp_seconds > 2 * thumbring_node_repair_interval_seconds + 3600
            unless on (instance) thumbring_ring_epoch == 0
            unless on (instance) thumbring_node_disk_full == 1
            unless on () thumbring_proxy_node_state{state="down"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.task }} on the node at {{ $labels.instance }} has stalled
          runbook: *runbook

      # Without Redis, files move by comparison, which only the receiver counts.
      - alert: ThumbringRingChangeStuck
        expr: |
          max by (phase) (thumbring_ring_phase{job="thumbring-proxy",phase!="stable"}) == 1
            unless on () changes(thumbring_node_change_files{state="done"}[10m]) > 0
            unless on () rate(thumbring_node_pulls_total{cause="compare"}[10m]) > 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: The ring change is {{ $labels.phase }}, and nothing moves
          runbook: *runbook

      # By errors, since a Redis that is full or read-only still answers.
      - alert: ThumbringRedisFailing
        expr: count(rate(thumbring_redis_errors_total[2m]) > 0)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Processes that cannot use Redis: {{ $value }}"
          runbook: *runbook
