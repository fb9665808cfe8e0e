# Three groups of two servers, and etcd. It takes three nodes.
# To add a group, copy the folder c, change the letter in it, and list it here.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: wane
resources:
  - ../../base
  - etcd.yaml
  - network-policy.yaml
  - a
  - b
  - c
components:
  - ../../components/persistence
  - ../../components/peer-token
patches:
  # The groups take the place of the base's server.
  - target:
      kind: StatefulSet
      labelSelector: app.kubernetes.io/instance=wane
    patch: |-
      $patch: delete
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: wane
