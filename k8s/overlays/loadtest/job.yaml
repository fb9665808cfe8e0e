apiVersion: batch/v1
kind: Job
metadata:
  name: wane-loadtest
spec:
  backoffLimit: 0
  activeDeadlineSeconds: 900
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      labels:
        app.kubernetes.io/name: wane
        app.kubernetes.io/component: loadtest
        wane-client: "true"
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: loadtest
          image: wane:0.1.0
          command: [wane-loadtest]
          # Its keys begin with "lt:", and expire a minute after their last write.
          args: [run, --duration=10s, --keys=20k, --zipf=0.9, --ttl=1m]
          env:
            - { name: WANE_SERVER, value: "wane:50051" }
            - name: WANE_TOKEN
              valueFrom:
                secretKeyRef: { name: wane-tokens, key: loadtest-token }
          resources:
            requests: { cpu: "1", memory: 256Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
