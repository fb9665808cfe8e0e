apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: -b
labels:
  - pairs:
      app.kubernetes.io/instance: wane-b
    includeSelectors: true
resources:
  - ../group
