# The cluster overlay on one machine, for trying it: three groups of two servers, and etcd.
# It has no tokens, so it publishes one port, and only on loopback. From the repository's root:
#
#   docker build -f k8s/Dockerfile -t wane:0.1.0 .
#   docker compose -f k8s/compose.yaml up --detach
#   docker compose -f k8s/compose.yaml run --rm wane cluster status

x-image: &image ${WANE_IMAGE:-wane:0.1.0}

x-server: &server
  image: *image
  environment:
    WANE_ETCD: http://etcd-0:2379,http://etcd-1:2379,http://etcd-2:2379
    WANE_RESP_LISTEN: 0.0.0.0:6379
    WANE_METRICS_LISTEN: 0.0.0.0:9464
    WANE_ALLOW_ANONYMOUS: "true"
    WANE_DATA_DIR: /data
    WANE_THREADS: "1"
    # Leaves room for the page cache, which counts toward mem_limit.
    WANE_MAX_MEMORY: 320Mi
  mem_limit: 512m
  read_only: true
  cap_drop: [ALL]
  depends_on: [etcd-0, etcd-1, etcd-2]
  restart: unless-stopped
  stop_grace_period: 60s

x-etcd: &etcd
  image: ${ETCD_IMAGE:-rancher/mirrored-coreos-etcd:v3.5.16}
  entrypoint:
    - /usr/local/bin/etcd
    - --data-dir=/data/etcd
    - --listen-client-urls=http://0.0.0.0:2379
    - --listen-peer-urls=http://0.0.0.0:2380
    - --initial-cluster=etcd-0=http://etcd-0:2380,etcd-1=http://etcd-1:2380,etcd-2=http://etcd-2:2380
    - --auto-compaction-retention=1h
  restart: unless-stopped

services:
  # The CLI, inside the network, where it can reach every server.
  wane:
    image: *image
    entrypoint: [wane]
    environment:
      WANE_SERVER: a-0:50051
    profiles: [cli]

  a-0:
    <<: *server
    command: --group a --advertise a-0:50051
    volumes: ["a-0:/data"]
    ports: ["127.0.0.1:${WANE_HOST_PORT:-50051}:50051"]

  a-1:
    <<: *server
    command: --group a --advertise a-1:50051
    volumes: ["a-1:/data"]

  b-0:
    <<: *server
    command: --group b --advertise b-0:50051
    volumes: ["b-0:/data"]

  b-1:
    <<: *server
    command: --group b --advertise b-1:50051
    volumes: ["b-1:/data"]

  c-0:
    <<: *server
    command: --group c --advertise c-0:50051
    volumes: ["c-0:/data"]

  c-1:
    <<: *server
    command: --group c --advertise c-1:50051
    volumes: ["c-1:/data"]

  etcd-0:
    <<: *etcd
    command:
      - --name=etcd-0
      - --advertise-client-urls=http://etcd-0:2379
      - --initial-advertise-peer-urls=http://etcd-0:2380
    volumes: ["etcd-0:/data"]

  etcd-1:
    <<: *etcd
    command:
      - --name=etcd-1
      - --advertise-client-urls=http://etcd-1:2379
      - --initial-advertise-peer-urls=http://etcd-1:2380
    volumes: ["etcd-1:/data"]

  etcd-2:
    <<: *etcd
    command:
      - --name=etcd-2
      - --advertise-client-urls=http://etcd-2:2379
      - --initial-advertise-peer-urls=http://etcd-2:2380
    volumes: ["etcd-2:/data"]

volumes:
  a-0:
  a-1:
  b-0:
  b-1:
  c-0:
  c-1:
  etcd-0:
  etcd-1:
  etcd-2:
