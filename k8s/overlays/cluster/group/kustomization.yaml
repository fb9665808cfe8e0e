# What all groups have in common. Each one's folder gives it its name and its instance label.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../../base/server
  - disruption-budget.yaml
patches:
  - path: server.yaml
