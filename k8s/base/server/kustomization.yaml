# The StatefulSet alone, which overlays repeat under other names for replicas and groups.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
