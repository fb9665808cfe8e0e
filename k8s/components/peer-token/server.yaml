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
            - { name: WANE_PEER_TOKEN_FILE, value: /etc/wane/peer/token }
          volumeMounts:
            - { name: peer-token, mountPath: /etc/wane/peer, readOnly: true }
      volumes:
        - name: peer-token
          secret:
            secretName: wane-tokens
            defaultMode: 0440
            items:
              - { key: peer-token, path: token }
