"""Servers in containers are cut off from etcd or from each other, but never from the clients."""

import pytest
from cluster_history import Load, Rivals
from cluster_rig import DIRECT, Stubs, refusal
from conftest import eventually
from containers import run, unique
from wane.v1 import cache_pb2

pytest_plugins = ["containers"]


class Wiring:
    """A network for etcd and one between the servers, beside the one that the clients use."""

    def __init__(self, docker, images):
        self.docker, self.images = docker, images
        self.networks = {purpose: unique(purpose) for purpose in ("etcd", "peers")}
        self.containers = {}
        for network in self.networks.values():
            run("docker", "network", "create", "--internal", network)

    def start_etcd(self):
        urls = [
            "--listen-client-urls=http://0.0.0.0:2379",
            "--advertise-client-urls=http://etcd:2379",
        ]
        container = self.docker.create(
            self.images.etcd, "etcd", "--data-dir=/data", *urls
        )
        run(
            "docker",
            "network",
            "connect",
            "--alias=etcd",
            self.networks["etcd"],
            container.name,
        )
        run("docker", "start", container.name)

    def start_server(self, name, *flags):
        flags = ["--listen=0.0.0.0:50051", "--allow-anonymous", "--threads=1", *flags]
        flags += ["--etcd=etcd:2379", "--group=a", f"--advertise={name}:50051"]
        container = self.docker.run(
            "--entrypoint=wane-server", self.images.wane, *flags
        )
        node = Stubs(f"{container.ip()}:50051")
        node.name = name
        self.containers[name] = container
        self.join(node, "peers", "etcd")
        return node

    def join(self, node, *purposes):
        for purpose in purposes:
            alias = [f"--alias={node.name}"] if purpose == "peers" else []
            run(
                "docker",
                "network",
                "connect",
                *alias,
                self.networks[purpose],
                self.containers[node.name].name,
            )

    def cut(self, node, *purposes):
        for purpose in purposes:
            run(
                "docker",
                "network",
                "disconnect",
                self.networks[purpose],
                self.containers[node.name].name,
            )

    def remove(self):
        for network in self.networks.values():
            for container in self.docker.containers:
                run(
                    "docker",
                    "network",
                    "disconnect",
                    network,
                    container.name,
                    check=False,
                )
            run("docker", "network", "rm", network)


@pytest.fixture
def wiring(docker, images):
    wiring = Wiring(docker, images)
    yield wiring
    wiring.remove()


def test_a_primary_that_is_cut_off_stops_before_another_starts(wiring):
    wiring.start_etcd()
    nodes = [
        wiring.start_server(name, "--sync-replicas=1")
        for name in ("one", "two", "three")
    ]
    for node in nodes:
        node.settle(3)
    first_term = nodes[0].group("a").term

    with Load(nodes) as load, Rivals(nodes) as rivals:
        for networks in (["etcd"], ["peers", "etcd"]):
            load.go_on(10)
            address = eventually("there is a primary", lambda: nodes[0].primary("a"))
            [isolated] = [node for node in nodes if address.startswith(node.name)]
            wiring.cut(isolated, *networks)
            rivals.await_write(lambda by, old=isolated.address: by != old)
            assert (
                refusal(isolated.cache.Get, cache_pb2.GetRequest(), metadata=DIRECT)
                == "NO_PRIMARY"
            )
            wiring.join(isolated, *networks)
            for node in nodes:
                node.settle(3)
        load.go_on(10)
    load.audit(nodes[0])
    rivals.check(elections=nodes[0].group("a").term - first_term)
