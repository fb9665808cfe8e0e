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
            - { name: WANE_TLS_CERT, value: /etc/wane/tls/tls.crt }
            - { name: WANE_TLS_KEY, value: /etc/wane/tls/tls.key }
            - { name: WANE_PEER_CA, value: /etc/wane/tls/ca.crt }
            # For `wane` under `kubectl exec`.
            - { name: WANE_CLIENT_TLS_CA, value: /etc/wane/tls/ca.crt }
            - { name: WANE_SERVER, value: "localhost:50051" }
          volumeMounts:
            - { name: tls, mountPath: /etc/wane/tls, readOnly: true }
      volumes:
        - name: tls
          secret:
            secretName: wane-tls
            defaultMode: 0440
