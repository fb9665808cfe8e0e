# The server, the CLI and the load-test harness. From the repository's root:
#
#   docker build -f k8s/Dockerfile -t wane:0.1.0 .

# Needs Rust and a C compiler.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
# Needs libgcc, and a glibc no older than the build image's. It needs no shell.
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --workspace && mkdir /data

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="Wane" org.opencontainers.image.licenses="MIT"
COPY LICENSE /usr/share/doc/wane/LICENSE
COPY --from=build \
    /src/target/release/wane-server /src/target/release/wane /src/target/release/wane-loadtest \
    /usr/local/bin/
# A new Docker volume takes its owner from here.
COPY --from=build --chown=65532:65532 /data /data
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
# Beyond loopback, the server starts only with tokens, client certificates or --allow-anonymous.
ENV WANE_LISTEN=0.0.0.0:50051
EXPOSE 50051
ENTRYPOINT ["wane-server"]
