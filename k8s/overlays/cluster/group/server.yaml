apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: wane
spec:
  replicas: 2
  # In a rolling update, the new pod catches up before the other hands over to it.
  minReadySeconds: 10
  template:
    spec:
      # Each group's instance label is added to these selectors.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: wane
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: wane
      containers:
        - name: server
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: POD_NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: WANE_GROUP
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['app.kubernetes.io/instance']
            - name: WANE_ADVERTISE
              value: $(POD_NAME).wane-pods.$(POD_NAMESPACE).svc:50051
            - name: WANE_ETCD
              value: http://etcd-0.etcd:2379,http://etcd-1.etcd:2379,http://etcd-2.etcd:2379
