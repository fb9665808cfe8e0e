# For reads that may be a little behind.
apiVersion: v1
kind: Service
metadata:
  name: wane-replica
spec:
  selector:
    app.kubernetes.io/name: wane
    app.kubernetes.io/component: server
    app.kubernetes.io/instance: wane-replica
  ports:
    - { name: grpc, port: 50051, targetPort: grpc }
    - { name: resp, port: 6379, targetPort: resp }
