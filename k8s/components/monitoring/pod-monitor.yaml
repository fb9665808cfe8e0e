apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: wane
spec:
  # Makes the job "wane", which the alert WaneDown looks for.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: wane
      app.kubernetes.io/component: server
  podMetricsEndpoints:
    - port: metrics
      interval: 15s
      relabelings:
        # A pod's name outlasts its address.
        - { sourceLabels: [__meta_kubernetes_pod_name], targetLabel: instance }
