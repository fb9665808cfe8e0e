apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: wane
spec:
  template:
    spec:
      affinity:
        podAntiAffinity:
          # Not required, so that one node is enough to try it.
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchExpressions:
                    - { key: app.kubernetes.io/instance, operator: In, values: [wane] }
      containers:
        - name: server
          env:
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - { name: WANE_REPLICA_OF, value: "wane-0.wane-pods.$(POD_NAMESPACE).svc:50051" }
