# The base, with TLS.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: wane
resources:
  - ../../base
components:
  - ../../components/tls
