# A Job that puts load on the Service wane. It leaves out the base, so that applying it changes
# nothing about the servers, whichever overlay they came from.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: wane
resources:
  - job.yaml
