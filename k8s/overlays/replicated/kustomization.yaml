# A primary and a replica, each with a volume. Failover is by hand.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: wane
resources:
  - ../../base
  - replica
  - service.yaml
components:
  - ../../components/persistence
  - ../../components/peer-token
patches:
  - patch: |-
      apiVersion: v1
      kind: Service
      metadata:
        name: wane
        namespace: wane
      spec:
        # Only the primary takes writes.
        selector:
          app.kubernetes.io/instance: wane
