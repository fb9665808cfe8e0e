apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: -c
labels:
  - pairs:
      app.kubernetes.io/instance: wane-c
    includeSelectors: true
resources:
  - ../group
