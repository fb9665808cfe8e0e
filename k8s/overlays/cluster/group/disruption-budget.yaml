# Draining nodes never takes both servers of a group.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: wane
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: wane
      app.kubernetes.io/component: server
