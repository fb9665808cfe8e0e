# For a Prometheus without the operator: sed '1,/^spec:/d' alerts.yaml > wane.rules.yaml
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: wane
spec:
  groups:
    - name: wane
      rules:
        - alert: WaneDown
          expr: up{job="wane"} == 0 or absent(up{job="wane"})
          for: 2m
          labels: { severity: critical }
          annotations:
            summary: A server does not answer scrapes, or none was found.
        - alert: WaneNotReady
          expr: wane_ready == 0
          for: 15m
          labels: { severity: warning }
          annotations:
            summary: The server is still loading or syncing. Its log says why.
        - alert: WaneExpiryLate
          expr: histogram_quantile(0.99, rate(wane_expiry_lag_seconds_bucket[5m])) > 1
          for: 10m
          labels: { severity: warning }
          annotations:
            summary: Keys leave over a second late. Raise --expiry-budget or --threads.
        - alert: WaneOutOfMemory
          expr: rate(wane_errors_total{reason=~"OUT_OF_MEMORY|OOM"}[2m]) > 0
          for: 5m
          labels: { severity: critical }
          annotations:
            summary: Writes are refused. Raise --max-memory, or let the server evict.
        - alert: WaneRefusingConnections
          expr: rate(wane_connections_refused_total[2m]) > 0
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: Clients are turned away. Raise --max-connections, or look for a leak.
        - alert: WaneDiskFailing
          expr: wane_log_failing == 1 or wane_snapshot_failing == 1
          for: 1m
          labels: { severity: critical }
          annotations:
            summary: The log or a snapshot can't be written. `wane stats` says why.
        - alert: WaneReplicaBehind
          expr: wane_link_lag_seconds > 30
          for: 5m
          labels: { severity: warning }
          annotations:
            summary: The replica is behind or cut off, and serves old data.
