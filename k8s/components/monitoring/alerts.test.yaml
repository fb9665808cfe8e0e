# For `promtool test rules`. Each alert fires for the server "bad", and not for "good" or for
# "brief", whose trouble passes.
rule_files: [wane.rules.yaml]
tests:
  - name: a server that stays away is down
    interval: 1m
    input_series:
      - { series: 'up{job="wane",instance="good"}', values: 1x5 }
      - { series: 'up{job="wane",instance="brief"}', values: 1x3 0x1 }
      - { series: 'up{job="wane",instance="bad"}', values: 1 0x4 }
      - { series: 'up{job="other",instance="bad"}', values: 0x5 }
    alert_rule_test:
      - alertname: WaneDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: wane, instance: bad, severity: critical }
            exp_annotations: &down
              summary: A server does not answer scrapes, or none was found.

  - name: finding no server counts as down
    interval: 1m
    input_series:
      - { series: 'up{job="other"}', values: 1x5 }
    alert_rule_test:
      - alertname: WaneDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: wane, severity: critical }
            exp_annotations: *down

  - name: a load may take a while
    interval: 1m
    input_series:
      - { series: 'wane_ready{instance="good"}', values: 1x20 }
      - { series: 'wane_ready{instance="brief"}', values: 1x10 0x9 }
      - { series: 'wane_ready{instance="bad"}', values: 0x20 }
    alert_rule_test:
      - alertname: WaneNotReady
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: The server is still loading or syncing. Its log says why.

  - name: more than one key in a hundred leaves late
    interval: 1m
    input_series:
      - { series: 'wane_expiry_lag_seconds_bucket{instance="good",le="1"}', values: 0+995x20 }
      - { series: 'wane_expiry_lag_seconds_bucket{instance="good",le="5"}', values: 0+1000x20 }
      - { series: 'wane_expiry_lag_seconds_bucket{instance="good",le="+Inf"}', values: 0+1000x20 }
      - { series: 'wane_expiry_lag_seconds_bucket{instance="idle",le="1"}', values: 0x20 }
      - { series: 'wane_expiry_lag_seconds_bucket{instance="idle",le="+Inf"}', values: 0x20 }
      - { series: 'wane_expiry_lag_seconds_bucket{instance="bad",le="1"}', values: 0+950x20 }
      - { series: 'wane_expiry_lag_seconds_bucket{instance="bad",le="5"}', values: 0+1000x20 }
      - { series: 'wane_expiry_lag_seconds_bucket{instance="bad",le="+Inf"}', values: 0+1000x20 }
    alert_rule_test:
      - alertname: WaneExpiryLate
        eval_time: 20m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: Keys leave over a second late. Raise --expiry-budget or --threads.

  - name: writes are refused over either protocol
    interval: 1m
    input_series:
      - { series: 'wane_errors_total{instance="good",reason="WRONG_TYPE"}', values: 0+9x10 }
      - { series: 'wane_errors_total{instance="brief",reason="OOM"}', values: 1x8 9x1 }
      - { series: 'wane_errors_total{instance="bad",reason="OOM"}', values: 0+9x10 }
      - { series: 'wane_errors_total{instance="bad",reason="OUT_OF_MEMORY"}', values: 0+9x10 }
    alert_rule_test:
      - alertname: WaneOutOfMemory
        eval_time: 10m
        exp_alerts:
          - exp_labels: { instance: bad, reason: OOM, severity: critical }
            exp_annotations: &full
              summary: Writes are refused. Raise --max-memory, or let the server evict.
          - exp_labels: { instance: bad, reason: OUT_OF_MEMORY, severity: critical }
            exp_annotations: *full

  - name: connections are refused again and again
    interval: 1m
    input_series:
      - { series: 'wane_connections_refused_total{instance="good"}', values: 7x10 }
      - { series: 'wane_connections_refused_total{instance="brief"}', values: 0x8 9x1 }
      - { series: 'wane_connections_refused_total{instance="bad"}', values: 0+9x10 }
    alert_rule_test:
      - alertname: WaneRefusingConnections
        eval_time: 10m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: Clients are turned away. Raise --max-connections, or look for a leak.

  - name: the log or the snapshot fails
    interval: 1m
    input_series:
      - { series: 'wane_log_failing{instance="good"}', values: 0x3 }
      - { series: 'wane_log_failing{instance="bad"}', values: 1x3 }
      - { series: 'wane_log_failing{instance="bad-snapshot"}', values: 0x3 }
      - { series: 'wane_snapshot_failing{instance="good"}', values: 0x3 }
      - { series: 'wane_snapshot_failing{instance="bad"}', values: 1x3 }
      - { series: 'wane_snapshot_failing{instance="bad-snapshot"}', values: 1x3 }
    alert_rule_test:
      - alertname: WaneDiskFailing
        eval_time: 3m
        exp_alerts:
          - exp_labels: { instance: bad, severity: critical }
            exp_annotations: &disk
              summary: The log or a snapshot can't be written. `wane stats` says why.
          - exp_labels: { instance: bad-snapshot, severity: critical }
            exp_annotations: *disk

  - name: a replica stays behind
    interval: 1m
    input_series:
      - { series: 'wane_link_lag_seconds{instance="good"}', values: 1x10 }
      - { series: 'wane_link_lag_seconds{instance="brief"}', values: 0x8 60 120 }
      - { series: 'wane_link_lag_seconds{instance="bad"}', values: 0+60x10 }
    alert_rule_test:
      - alertname: WaneReplicaBehind
        eval_time: 10m
        exp_alerts:
          - exp_labels: { instance: bad, severity: warning }
            exp_annotations:
              summary: The replica is behind or cut off, and serves old data.
