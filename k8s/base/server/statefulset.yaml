apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: wane
  labels:
    app.kubernetes.io/name: wane
    app.kubernetes.io/component: server
    app.kubernetes.io/instance: wane
spec:
  # More would be separate caches behind one Service. See the overlays `replicated` and `cluster`.
  replicas: 1
  serviceName: wane-pods
  # A pod that is unready must not keep the others from starting.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: wane
      app.kubernetes.io/component: server
      app.kubernetes.io/instance: wane
  template:
    metadata:
      labels:
        app.kubernetes.io/name: wane
        app.kubernetes.io/component: server
        app.kubernetes.io/instance: wane
    spec:
      automountServiceAccountToken: false
      # A Service named wane would put WANE_PORT and the like among the server's own variables.
      enableServiceLinks: false
      # The delay below, a few seconds to drain, and the rest to flush the log.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: server
          image: wane:0.1.0
          # Variables and not arguments, since patches merge them by name.
          env:
            - { name: WANE_LISTEN, value: "0.0.0.0:50051" }
            - { name: WANE_RESP_LISTEN, value: "0.0.0.0:6379" }
            - { name: WANE_METRICS_LISTEN, value: "0.0.0.0:9464" }
            - { name: WANE_TOKEN_FILE, value: /etc/wane/tokens/tokens }
            - { name: WANE_LOG_FORMAT, value: json }
            # Serves on while the pod's removal from its Services reaches every node.
            - { name: WANE_SHUTDOWN_DELAY, value: 5s }
            # With no CPU limit, the default would be a thread for each of the node's CPUs.
            - name: WANE_THREADS
              valueFrom:
                resourceFieldRef:
                  resource: requests.cpu
          ports:
            - { name: grpc, containerPort: 50051 }
            - { name: resp, containerPort: 6379 }
            - { name: metrics, containerPort: 9464 }
          # No CPU limit: throttling would stall requests and expiry for up to 100 ms at a time.
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 1Gi }
          # Plain HTTP, with TLS or without. /livez answers while data loads, so a load may take
          # as long as it needs.
          startupProbe:
            httpGet: { path: /livez, port: metrics }
            periodSeconds: 1
            failureThreshold: 120
          livenessProbe:
            httpGet: { path: /livez, port: metrics }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 3
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            # No subPath, which would never see a changed Secret.
            - { name: tokens, mountPath: /etc/wane/tokens, readOnly: true }
      volumes:
        - name: tokens
          secret:
            secretName: wane-tokens
            defaultMode: 0440
            items:
              - { key: tokens, path: tokens }
