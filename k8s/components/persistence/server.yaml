apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: wane
spec:
  template:
    spec:
      containers:
        - name: server
          env:
            - { name: WANE_DATA_DIR, value: /data }
            # 5/8 of the pod's limit, not the usual 3/4: the page cache counts toward that limit,
            # and pages of the log can't be dropped until they are written. Change both together.
            - { name: WANE_MAX_MEMORY, value: 640Mi }
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            # Two snapshots, the log, and what is written during a snapshot.
            storage: 4Gi
