# What clients connect to.
apiVersion: v1
kind: Service
metadata:
  name: wane
spec:
  selector:
    app.kubernetes.io/name: wane
    app.kubernetes.io/component: server
  ports:
    - { name: grpc, port: 50051, targetPort: grpc }
    - { name: resp, port: 6379, targetPort: resp }
---
# Gives each server a name, such as wane-0.wane-pods.wane.svc.
apiVersion: v1
kind: Service
metadata:
  name: wane-pods
spec:
  clusterIP: None
  # Servers reach each other while they load, and while they hand over and drain.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: wane
    app.kubernetes.io/component: server
  ports:
    - { name: grpc, port: 50051, targetPort: grpc }
    - { name: resp, port: 6379, targetPort: resp }
