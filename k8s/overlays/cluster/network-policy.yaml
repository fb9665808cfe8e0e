# Only the servers and its own members reach etcd.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: etcd
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: etcd
      app.kubernetes.io/part-of: wane
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: wane
              app.kubernetes.io/component: server
      ports:
        - port: 2379
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: etcd
              app.kubernetes.io/part-of: wane
      ports:
        - port: 2379
        - port: 2380
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: wane-to-etcd
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: wane
      app.kubernetes.io/component: server
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: etcd
              app.kubernetes.io/part-of: wane
      ports:
        - port: 2379
