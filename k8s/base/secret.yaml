# Has no data, so that there is no default token and applying it again never replaces yours.
# Add these keys with `kubectl patch`; a pod waits for those that it needs.
#
#   tokens           the servers' token file
#   peer-token       an admin token from that file, for replicas and clusters
#   loadtest-token   a write token from that file, for the load test
apiVersion: v1
kind: Secret
metadata:
  name: wane-tokens
type: Opaque
