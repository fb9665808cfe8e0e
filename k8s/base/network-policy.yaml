# Servers are reached by each other and by pods labelled wane-client=true, in any namespace.
# They reach only each other and DNS. Probes come from the node, which no policy blocks.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: wane
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: wane
      app.kubernetes.io/component: server
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels:
              wane-client: "true"
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: wane
              app.kubernetes.io/component: server
      ports:
        - port: 50051
        - port: 6379
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: wane
              app.kubernetes.io/component: server
      ports:
        - port: 50051
    # To any address, since a node-local DNS cache is not a pod.
    - ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
