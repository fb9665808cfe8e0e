# TLS for clients and between servers, from your Secret wane-tls: tls.crt, tls.key and ca.crt.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: server.yaml
    target:
      kind: StatefulSet
      labelSelector: app.kubernetes.io/component=server
