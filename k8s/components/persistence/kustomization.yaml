# Gives every server a volume for its snapshots and its log.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: server.yaml
    target:
      kind: StatefulSet
      labelSelector: app.kubernetes.io/component=server
