# One server that keeps nothing on disk. It starts once the Secret has tokens.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: wane
resources:
  - namespace.yaml
  - secret.yaml
  - services.yaml
  - network-policy.yaml
  - server
