apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
nameSuffix: -a
labels:
  - pairs:
      app.kubernetes.io/instance: wane-a
    includeSelectors: true
resources:
  - ../group
