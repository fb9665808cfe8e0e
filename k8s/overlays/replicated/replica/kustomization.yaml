apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: -replica
labels:
  - pairs:
      app.kubernetes.io/instance: wane-replica
    includeSelectors: true
resources:
  - ../../../base/server
patches:
  - path: server.yaml
